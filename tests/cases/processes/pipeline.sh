#!/bin/sh
# A script with a pipeline, a substitution, a background job, a trap and a temporary file.
# exit: 3
# expect: ^largest 1000\n(.*\n)*trapped$
trap 'echo trapped' EXIT
echo "largest $(seq 1000 | sort -rn | head -n 1)"
date +%N >stamp &
echo "$$ $!"
wait
cat stamp
exit 3
