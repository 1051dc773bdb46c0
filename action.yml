name: ditto
description: Runs tests under ditto, and uploads the trace of each one that fails

inputs:
  run:
    description: >-
      The Bash commands that run the tests. $DITTO_HUNT and $DITTO_RECORD each hold a command to put before a test,
      and $DITTO_TRACES is the folder that is uploaded.
    required: true
  hunt-options:
    description: Options for $DITTO_HUNT
    default: --runs 100
  working-directory:
    description: Where the commands run
    default: .
  artifact:
    description: The name of the upload, which each job of a matrix must have to itself
    default: ditto-traces
  retention-days:
    description: How long the upload is kept. A trace holds the test's memory and environment, secrets included
    default: "7"

runs:
  using: composite
  steps:
    - name: Build ditto, unless it is installed
      shell: bash
      run: |
        if ! command -v ditto > /dev/null; then
          cargo install --locked --path "$GITHUB_ACTION_PATH" --root "$RUNNER_TEMP/ditto"
          echo "$RUNNER_TEMP/ditto/bin" >> "$GITHUB_PATH"
        fi

    - name: Run the tests
      shell: bash
      working-directory: ${{ inputs.working-directory }}
      env:
        DITTO_COMMANDS: ${{ inputs.run }}
        DITTO_HUNT_OPTIONS: ${{ inputs.hunt-options }}
      run: |
        export DITTO_TRACES="$RUNNER_TEMP/ditto-traces"
        export DITTO_HUNT="ditto hunt $DITTO_HUNT_OPTIONS -o $DITTO_TRACES/ --junit $DITTO_TRACES/"
        export DITTO_RECORD="ditto record --keep failure -o $DITTO_TRACES/"
        bash -e -o pipefail -c "$DITTO_COMMANDS"

    - name: Upload the traces
      if: failure() || cancelled()
      uses: actions/upload-artifact@v4
      with:
        name: ${{ inputs.artifact }}
        path: ${{ runner.temp }}/ditto-traces
        if-no-files-found: ignore
        retention-days: ${{ inputs.retention-days }}
