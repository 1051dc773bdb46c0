//! Real gdb on a replay. Each program is gone by the time gdb starts.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use regex::{Captures, Regex};

use crate::harness::{Build, Process, Program, Recording, command, ditto_path, run};
use crate::scenario;

const SOURCE: &str = "programs/debugged.c";
/// Keeps gdb from what this machine happens to have: settings, and debug information for its libraries.
const PLAIN: [&str; 6] = ["-nx", "-batch", "-iex", "set debug-file-directory", "-iex", "set width 0"];

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(a_watchpoint_leads_back_to_the_writer, &["gdb"]),
        scenario(no_hit_is_lost_in_either_direction, &["gdb"]),
        scenario(lines_are_stepped_in_both_directions, &["gdb"]),
        scenario(the_shim_stays_out_of_sight, &["gdb"]),
        scenario(a_step_back_is_taken_by_the_chosen_thread, &["gdb"]),
        scenario(a_moment_has_one_state, &["gdb"]),
        scenario(threads_have_their_own_state, &["gdb"]),
        scenario(calls_change_only_a_copy, &["gdb"]),
        scenario(every_kind_of_access_is_watched, &["gdb"]),
        scenario(signals_stop_the_replay, &["gdb"]),
        scenario(the_process_that_failed_is_opened, &["gdb"]),
        scenario(a_race_is_opened_on_its_accesses, &["gdb"]),
        scenario(a_reproduced_run_is_a_trace_like_any_other, &["gdb", "z3"]),
        scenario(a_trace_without_its_start_is_opened, &["gdb"]),
        scenario(a_truncated_trace_goes_as_far_as_it_can, &["gdb"]),
        scenario(a_port_serves_gdb_and_takes_interrupts, &["gdb"]),
        scenario(a_missing_gdb_is_named, &[]),
    ]
}

fn build(flags: &str) -> Result<Program> {
    Build { library: true, ..Build::of(SOURCE) }.with_flags("-O0").with_flags(flags).run()
}

fn record(mode: &str, status: i32) -> Result<Recording> {
    record_built("", mode, status)
}

fn record_built(flags: &str, mode: &str, status: i32) -> Result<Recording> {
    let program = build(flags)?;
    Recording::make(b"", |record| {
        record.arg(program.path()).args([mode, "./libcase.so"]).current_dir(program.folder())
    })?
    .require_status(status)
}

/// Replaces each `<label>` with the number of the line that ends with that comment.
fn with_lines(text: &str) -> Result<String> {
    let source = fs::read_to_string(Build::of(SOURCE).source)?;
    let line = |label: &Captures| match source.lines().position(|line| line.ends_with(&format!("// {}", &label[1]))) {
        Some(index) => (index + 1).to_string(),
        None => label[0].into(),
    };
    Ok(Regex::new("<([a-z ]+)>")?.replace_all(text, line).into())
}

/// A command whose standard error goes to its standard output, so that the two keep their order.
fn merged(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut shell = command("sh");
    shell.args(["-c", r#"exec "$@" 2>&1"#, "sh"]).arg(program);
    shell
}

/// What is printed for `commands`, which are separated by semicolons.
fn drive(gdb: &mut Command, commands: &str) -> Result<String> {
    let commands = with_lines(commands)?;
    gdb.args(PLAIN).args(commands.split(';').flat_map(|command| ["-ex", command.trim()]));
    Ok(run(gdb, b"")?.text())
}

fn debug_with(recording: &Recording, options: &[&str], commands: &str) -> Result<String> {
    drive(merged(ditto_path()).arg("debug").args(options).arg(recording.trace()).arg("--"), commands)
}

fn debug(recording: &Recording, commands: &str) -> Result<String> {
    debug_with(recording, &[], commands)
}

/// The patterns must match in this order.
fn require(text: &str, patterns: &[&str]) -> Result<()> {
    let mut start = 0;
    for pattern in patterns {
        let found = Regex::new(&format!("(?m){}", with_lines(pattern)?))?.find_at(text, start);
        start = found.with_context(|| format!("no /{pattern}/ after byte {start} of:\n{text}"))?.end();
    }
    Ok(())
}

fn all<'a>(text: &'a str, pattern: &str) -> Result<Vec<&'a str>> {
    Ok(Regex::new(pattern)?.captures_iter(text).map(|groups| groups.extract::<1>().1[0]).collect())
}

fn printed(recording: &Recording, word: &str) -> Result<String> {
    Ok(all(&recording.outcome.text(), &format!(r"{word} (\d+)"))?.concat())
}

fn a_watchpoint_leads_back_to_the_writer() -> Result<()> {
    for flags in ["", "-static -no-pie -Wl,--no-fatal-warnings"] {
        let recording = record_built(flags, "overwrite", 134)?;
        let commands = "continue; backtrace; watch -l config; reverse-continue; print config; delete; watch early; \
            reverse-continue; reverse-continue; delete; continue; continue";
        let text = debug(&recording, commands)?;
        let writer = format!(r"corrupt \(culprit={}\) at .*:<corrupts>$", printed(&recording, "culprit")?);
        let end = "No more reverse-execution history";
        let wanted =
            ["^culprit", "SIGABRT", "overwrite .*:<aborts>$", &writer, "= 7$", ":<writes early>$", end, "SIGABRT", end];
        require(&text, &wanted)?;
        ensure!(all(&text, r"(?m)^(culprit)")?.len() == 1, "the output was repeated:\n{text}");
    }
    Ok(())
}

fn no_hit_is_lost_in_either_direction() -> Result<()> {
    let commands = "break bump; ignore 1 9999; break <bumps> if round % 25 == 0; ignore 2 9999; \
        continue; info breakpoints; reverse-continue; info breakpoints";
    let text = debug(&record("bump", 0)?, commands)?;
    require(&text, &["exits here with status 0", "hit 150 times", "hit 6 times", "hit 300 times", "hit 12 times"])
}

fn lines_are_stepped_in_both_directions() -> Result<()> {
    let commands = "break lines; continue; next; step; next; finish; next; step; next; print total; \
        reverse-next; reverse-step; print total; tbreak square; reverse-continue; reverse-finish; \
        delete; break pthread_mutex_unlock; continue; backtrace; info breakpoints";
    let text = debug(&record("lines", 0)?, commands)?;
    let forwards =
        ["^<first>\t", "^<second>\t", "^<squares>\t", "^<returns>\t", "= 9$", "^<third>\t", "^<fourth>\t", "= 20$"];
    let backwards = ["^<fourth>\t", "^<third>\t", "= 10$", "^<squares>\t", "^<second>\t"];
    require(
        &text,
        &[&forwards[..], &backwards, &[r"#0 .* pthread_mutex_unlock .*libc.*\n#\d .* lines \(\) .*:<fifth>$"]].concat(),
    )?;
    ensure!(!text.contains("MULTIPLE") && !text.contains("libditto"), "the shim shows:\n{text}");
    Ok(())
}

fn the_shim_stays_out_of_sight() -> Result<()> {
    let commands = "break lines; continue; break pthread_mutex_unlock; continue; info sharedlibrary; up; down; \
        finish; reverse-continue; reverse-finish; continue; monitor when";
    let recording = record("lines", 0)?;
    let text = debug(&recording, commands)?;
    let inside = " pthread_mutex_unlock .*libc";
    let frames = ["libc.so", r"^#\d .* lines .*:<fifth>$", &format!("^#0 .*{inside}")];
    require(&text, &[&frames[..], &[r"lines \(\) at", inside, r"lines \(\) at .*:<fifth>$", inside]].concat())?;
    let again = debug(&recording, &format!("monitor goto {}; backtrace", all(&text, r"moment (\d+)")?.concat()))?;
    require(&again, &[inside, " lines ", " main "])?;
    ensure!(!Regex::new("ditto_(shim|preload)")?.is_match(&format!("{text}{again}")), "it shows:\n{text}{again}");
    Ok(())
}

fn a_step_back_is_taken_by_the_chosen_thread() -> Result<()> {
    let commands = "break corrupt; continue; thread 1; set $before = $pc; info threads; reverse-stepi 2; \
        print $_thread; print $pc != $before; kill";
    require(&debug(&record("overwrite", 134)?, commands)?, &[r"^\$1 = 1$", r"^\$2 = 1$", "killed"])
}

fn a_moment_has_one_state() -> Result<()> {
    const SHOW: &str = "echo {; monitor when; thread apply all -q info registers; output counter; echo }";
    // gdb numbers the threads in the order in which it has met them.
    let states = |text: &str| -> Result<Vec<String>> {
        let sorted = |state: &&str| {
            let mut lines: Vec<_> = state.lines().collect();
            lines.sort_unstable();
            lines.join("\n")
        };
        Ok(all(text, r"(?s)\{(moment.*?)\}")?.iter().map(sorted).collect())
    };
    let recording = record("bump", 0)?;
    let commands = format!(
        "break bump; ignore 1 70; continue; {SHOW}; delete; stepi 40; reverse-stepi 40; {SHOW}; \
        watch counter; continue; delete; break bump; reverse-continue; {SHOW}"
    );
    let text = debug(&recording, &commands)?;
    let mut seen = states(&text)?;
    ensure!(seen.len() == 3, "{text}");
    // Other threads may have come to the breakpoint before the watchpoint was hit.
    let moments = all(&text, r"\{moment (\d+)")?;
    let again = debug(&recording, &format!("monitor goto end; monitor goto {}; {SHOW}; backtrace", moments[2]))?;
    require(&again, &["#0 +bump", "keep_bumping"])?;
    seen.extend(states(&again)?);
    ensure!(
        seen.len() == 4 && seen[0] == seen[1] && seen[2] == seen[3] && seen[0].contains("eflags"),
        "{text}\n{again}"
    );
    Ok(())
}

fn threads_have_their_own_state() -> Result<()> {
    let show = r#"printf "%ld %ld %ld %g\n", own, library_local, $xmm7.v2_int64[0], (double)$st0"#;
    let commands = format!(
        "break mark; continue; info threads; thread 2; {show}; thread 3; {show}; print (int)errno; \
        break set_library_local; reverse-continue"
    );
    let text = debug(&record("state", 0)?, &commands)?;
    let names = [r#""debugged".* mark "#, r#""self-named""#, r#""a <name>""#];
    require(&text, &[&names[..], &["^10 100 1000 1.5$", "^20 200 2000 2.5$", "= 2$", ":<in library>$"]].concat())
}

fn calls_change_only_a_copy() -> Result<()> {
    let commands = r#"break <fourth>; continue; print change_config(5); print config; print halve(3); print shout("hi");
        print (long)strlen(greeting); print shout(0x10); set var total = 0; set var $rbx = 1; print total;
        break <fifth> if square(total) == 400; continue; continue"#;
    let text = debug(&record("lines", 0)?, commands)?;
    let calls = ["^changing", "= 5$", "= 7$", "= 1.5$", r#""hi!""#, "= 5$", "SIGSEGV"];
    let refusal = "^ditto: the recorded run cannot be changed";
    require(&text, &[&calls[..], &[refusal, refusal, "= 10$", "^<fifth>\t", "^total 20$", "status 0"]].concat())
}

fn every_kind_of_access_is_watched() -> Result<()> {
    let commands = "break accesses; continue; watch config; watch block[3000]; rwatch constant[1]; \
        continue; backtrace; continue; print $rcx; continue; \
        reverse-continue; reverse-continue; print $rcx; reverse-continue; print config";
    let text = debug(&record("accesses", 0)?, commands)?;
    let forwards = ["New value = 42", ":<kernel writes>$", "New value = 9", "= 1999$", "^Value = 22", "^<reads>\t"];
    require(&text, &[&forwards[..], &["^Value = 22", "New value = 0", "= 2000$", "New value = 7", "= 7$"]].concat())
}

fn signals_stop_the_replay() -> Result<()> {
    let commands = "break handle; break *faulting; continue; continue; backtrace; continue; continue; \
        print $_siginfo._sifields._sigfault.si_addr; delete; watch handled; reverse-continue";
    let text = debug(&record("signals", 139)?, commands)?;
    let handler = ["SIGUSR1", "Breakpoint 1, handle", "signal handler called", " signals "];
    require(&text, &[&handler[..], &["Breakpoint 2,", "SIGSEGV", "^<faults>\t", "0x18$", "^<handles>\t"]].concat())
}

fn the_process_that_failed_is_opened() -> Result<()> {
    let recording = record("family", 1)?;
    require(&debug(&recording, "continue; backtrace")?, &["opening process", "SIGABRT", ":<aborts>$"])?;
    let commands = "print config; break mark; continue; print config; continue";
    let text = debug_with(&recording, &["--pid", &printed(&recording, "quiet")?], commands)?;
    require(&text, &["= 1$", "= 2$", "status 0"])?;
    require(&debug_with(&recording, &["--pid", "0"], "")?, &[r"has no process 0; it has \d+ \(debugged\)"])?;

    let program = build("")?;
    let script = r#""$0" fail; status=$?; "$0" lines; exit $status"#;
    let launched = Recording::make(b"", |record| record.args(["sh", "-c", script]).arg(program.path()))?;
    require(&debug(&launched, "continue; backtrace")?, &[r"opening process \d+ \(debugged\)", "status 3"])
}

fn a_race_is_opened_on_its_accesses() -> Result<()> {
    let program = Build::of("programs/racy_shop.c").run()?;
    // The shell ends well and last, so only the thread says which process is meant.
    let recording = Recording::make(b"", |record| record.args(["sh", "-c", r#""$0"; /bin/true"#]).arg(program.path()))?;
    let races = run(command(ditto_path()).arg("races").arg(recording.trace()), b"")?.text();
    let places = all(&races, r"--at (\d+:\d+)")?;
    ensure!(places.len() == 4, "{races}");
    for (place, line) in places.into_iter().zip([11, 23, 9, 9]) {
        let text = debug_with(&recording, &["--at", place], "frame; continue")?;
        require(&text, &[&format!(r"^#0 .*racy_shop.c:{line}$"), "SIGABRT"])?;
    }
    require(&debug_with(&recording, &["--at", "999:1"], "")?, &["has no thread 999"])?;
    require(&debug_with(&recording, &["--at", "1:99999999999"], "")?, &["runs no instruction at position"])
}

fn a_reproduced_run_is_a_trace_like_any_other() -> Result<()> {
    let program = Build::of("programs/racy_shop.c").run()?;
    for order in ["sync", "relaxed"] {
        let recording = Recording::make(b"", |record| record.args(["--order", order]).arg(program.path()))?;
        let tool = |words: &[&str]| run(command(ditto_path()).args(words).current_dir(program.folder()), b"");
        let trace = recording.trace().display().to_string();
        tool(&["reproduce", &trace, "-o", &trace])?.require_status("reproduce", 0)?;
        let races = tool(&["races", &trace])?.require_status("races", 1)?.text();
        require(&races, &["racy_shop.c:11", "racy_shop.c:23"])?;
        tool(&["timeline", &trace, "-o", "page.html"])?.require_status("timeline", 0)?;
        ensure!(fs::read_to_string(program.folder().join("page.html"))?.contains("racy_shop.c"), "no source line");
        let text = debug_with(&recording, &["--at", all(&races, r"--at (\d+:\d+)")?[0]], "backtrace; continue")?;
        require(&text, &["^#0 .*racy_shop.c:11$", "SIGABRT"])?;
        ensure!(!text.contains("ditto_shim"), "the shim shows:\n{text}");
    }
    Ok(())
}

fn a_trace_without_its_start_is_opened() -> Result<()> {
    let program = build("")?;
    let options = ["--checkpoint-every", "50ms", "--keep-last", "2"];
    let recording = Recording::make_while(
        |record| record.args(options).arg(program.path()).arg("long"),
        |process, trace| {
            let is_trimmed = || {
                ditto_tracer::trace::Trace::open(trace).is_ok_and(|trace| {
                    trace.is_trimmed() && trace.cuts().first().is_some_and(|cut| cut.summary.threads == 2)
                })
            };
            (0..3000).take_while(|_| !is_trimmed()).for_each(|_| thread::sleep(Duration::from_millis(20)));
            process.finish()
        },
    )?;
    drop(program);
    let commands = "info threads; continue; thread 2; print own; watch config; reverse-continue; reverse-continue";
    let wanted = ["starts at checkpoint", "^ +2 +Thread", "SIGABRT", "= 5$", ":<corrupts>$", "No more reverse"];
    require(&debug(&recording, commands)?, &wanted)
}

fn a_truncated_trace_goes_as_far_as_it_can() -> Result<()> {
    let program = build("")?;
    let recording = Recording::make_while(
        |record| record.arg(program.path()).arg("long"),
        |process, trace| {
            let has_ticked = || {
                ditto_tracer::trace::Trace::open(trace)
                    .is_ok_and(|trace| trace.threads().count() == 2 && trace.threads().all(|thread| thread.size > 1000))
            };
            (0..3000).take_while(|_| !has_ticked()).for_each(|_| thread::sleep(Duration::from_millis(20)));
            let length = fs::metadata(trace)?.len();
            let outcome = process.finish();
            fs::File::options().write(true).open(trace)?.set_len(length)?;
            outcome
        },
    )?;
    let text = debug(&recording, "continue; break main; reverse-continue")?;
    require(&text, &["cannot be replayed any further; the trace is truncated", "Breakpoint 1, main"])
}

fn a_port_serves_gdb_and_takes_interrupts() -> Result<()> {
    let recording = record("overwrite", 134)?;
    let mut server = Process::start(merged(ditto_path()).args(["debug", "--listen", "0"]).arg(recording.trace()))?;
    let address = server.await_output(r"listening on (127\.0\.0\.1:\d+);")?;

    let mut client = TcpStream::connect(&address)?;
    client.set_read_timeout(Some(Duration::from_secs(60)))?;
    client.write_all(b"$vCont;c#a8\x03")?;
    let mut reply = [0; 5];
    client.read_exact(&mut reply)?;
    ensure!(&reply == b"+$T02", "no SIGINT: {}", reply.escape_ascii());
    drop(client);

    let commands = format!("target remote {address}; continue; watch -l config; reverse-continue");
    require(&drive(&mut merged("gdb"), &commands)?, &["SIGABRT", ":<corrupts>$"])?;
    server.await_end()?.require_status("debug --listen", 0).map(drop)
}

fn a_missing_gdb_is_named() -> Result<()> {
    let recording = record("lines", 0)?;
    let outcome = run(command(ditto_path()).args(["debug", "--gdb", "no-such-gdb"]).arg(recording.trace()), b"")?;
    outcome.require_status("debug", 125)?.require_message("cannot start no-such-gdb.*install gdb")
}
