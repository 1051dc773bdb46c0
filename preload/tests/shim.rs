//! Builds the shim as the tracer does, and runs small programs natively with it preloaded.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::LazyLock;

use ditto_format::shim::{Call, MARKER_OPCODE, Marker, Phase, UNWOUND};
use object::elf::{DT_NEEDED, DT_VERDEF, DT_VERNEED};
use object::read::elf::{ElfFile64, ElfSymbol64};
use object::{LittleEndian, Object, ObjectSymbol};

const TARGET: &str = "x86_64-unknown-linux-gnu";
const INT3: u8 = 0xcc;

static DIRECTORY: LazyLock<PathBuf> = LazyLock::new(|| Path::new(env!("CARGO_TARGET_TMPDIR")).join("shim"));

static SHIM: LazyLock<String> = LazyLock::new(|| {
    let mut cargo = Command::new(env!("CARGO"));
    // Without this the image needs the unwinder.
    cargo.env("CARGO_PROFILE_EMBEDDED_LTO", "true");
    cargo.args(["rustc", "-p", "ditto-preload", "--lib", "--features", "image", "--profile", "embedded"]);
    run(cargo.args(["--crate-type", "cdylib", "--target", TARGET, "--target-dir"]).arg(&*DIRECTORY));
    format!("{}/{TARGET}/embedded/libditto_preload.so", DIRECTORY.display())
});

/// A copy whose markers trap, for `programs/markers.h` to print.
static TRAPPING_SHIM: LazyLock<String> = LazyLock::new(|| {
    let mut image = fs::read(&*SHIM).unwrap();
    for offset in 0..image.len() {
        let displacement = image[offset..].strip_prefix(&MARKER_OPCODE).and_then(<[u8]>::first_chunk);
        if displacement.is_some_and(|bytes| Marker::from_displacement(u32::from_le_bytes(*bytes)).is_some()) {
            image[offset] = INT3;
        }
    }
    let path = format!("{}/trapping.so", DIRECTORY.display());
    fs::write(&path, image).unwrap();
    path
});

fn run(command: &mut Command) -> Output {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}\n{}", output.status, String::from_utf8_lossy(&output.stderr));
    output
}

fn compile(compiler: &str, source: &str, flags: &[&str], name: &str) -> String {
    fs::create_dir_all(&*DIRECTORY).unwrap();
    let path = format!("{}/{name}-{compiler}", DIRECTORY.display());
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/programs").join(source);
    let mut command = Command::new(compiler);
    command.args(["-Wall", "-Wextra", "-Werror", "-O1", "-D_GNU_SOURCE", "-pthread"]).args(flags);
    run(command.arg(source).args(["-o", &path]));
    path
}

/// A marker that a program executed.
struct Event {
    marker: Marker,
    objects: String,
    result: i64,
    called_by_program: bool,
}

fn events(output: &Output) -> Vec<Event> {
    let parse = |line: &str| {
        let [displacement, first, second, result, caller] = line.split(' ').collect::<Vec<_>>().try_into().unwrap();
        Event {
            marker: Marker::from_displacement(displacement.parse().unwrap()).unwrap(),
            objects: format!("{first} {second}"),
            result: result.parse().unwrap(),
            called_by_program: caller == "1",
        }
    };
    str::from_utf8(&output.stdout).unwrap().lines().map(parse).collect()
}

fn trace(program: &str) -> Vec<Event> {
    events(&run(Command::new(program).env("LD_PRELOAD", &*TRAPPING_SHIM)))
}

/// Each call in the order of its end, as `name(objects) = result`, after checking that its markers pair up.
fn calls(events: &[Event]) -> Vec<String> {
    use Call::*;
    let mut open = Vec::new();
    let mut calls = Vec::new();
    for after in events {
        if after.marker.phase == Phase::Before {
            open.push(after);
            continue;
        }
        let (before, call) = (open.pop().unwrap(), after.marker.call);
        assert_eq!(before.marker.call, call);
        let has_two = matches!(
            call,
            CondWait | CondTimedWait | CondClockWait | BarrierInit | SemInit | Once | OnceRoutine | Create
        );
        let objects =
            |event: &Event| event.objects.split(' ').take(1 + usize::from(has_two)).collect::<Vec<_>>().join(", ");
        let result = if after.result == UNWOUND {
            assert_eq!(after.objects, "0 0");
            "unwound".to_owned()
        } else {
            assert_eq!((objects(before), before.called_by_program), (objects(after), after.called_by_program));
            after.result.to_string()
        };
        calls.push(format!("{}({}) = {result}", call.name(), objects(before)));
    }
    assert!(open.is_empty());
    calls
}

#[test]
fn the_image_exports_the_calls_and_needs_nothing() {
    let image = fs::read(&*SHIM).unwrap();
    let elf = ElfFile64::<LittleEndian>::parse(&*image).unwrap();
    let tags: Vec<_> = elf.elf_dynamic_table().unwrap().iter().map(|entry| entry.tag).collect();
    assert!(!tags.is_empty() && !tags.iter().any(|tag| [DT_NEEDED, DT_VERNEED, DT_VERDEF].contains(tag)));
    let (imports, exports): (Vec<_>, Vec<_>) = elf.dynamic_symbols().partition(ObjectSymbol::is_undefined);
    fn names<'a>(symbols: &[ElfSymbol64<'a, '_, LittleEndian>]) -> BTreeSet<&'a str> {
        symbols.iter().map(|symbol| symbol.name().unwrap()).collect()
    }
    let functions = Call::ALL.iter().filter(|&&call| call != Call::OnceRoutine).map(|call| call.name());
    assert_eq!(functions.collect::<BTreeSet<_>>(), names(&exports));
    assert_eq!(BTreeSet::from(["__environ", "_dl_debug_addr", "_r_debug"]), names(&imports));
    assert!(imports.iter().all(ObjectSymbol::is_weak));
}

#[test]
fn every_call_works_and_runs_its_markers() {
    for compiler in ["gcc", "musl-gcc"] {
        let program = compile(compiler, "every_call.c", &[], "every-call");
        assert_eq!(run(Command::new(&program).env("LD_PRELOAD", &*SHIM)).stdout, b"");

        let events = trace(&program);
        let seen: BTreeSet<_> = events.iter().map(|event| event.marker.call).collect();
        assert!(seen.iter().eq(Call::ALL), "{compiler}: {seen:?}");
        assert!(events.iter().all(|event| event.called_by_program));
        let calls = calls(&events);
        for expected in [
            "pthread_mutex_lock(mutex) = 0",
            "pthread_mutex_trylock(mutex) = 16",
            "pthread_cond_timedwait(cond, mutex) = 110",
            "pthread_cond_wait(cond, mutex) = 0",
            "pthread_create(thread, signal_cond) = 0",
            "pthread_join(child) = 0",
            "pthread_barrier_init(barrier, 1) = 0",
            "pthread_barrier_wait(barrier) = -1",
            "sem_init(sem, 1) = 0",
            "sem_trywait(sem) = -1",
            "getrandom(?) = 16",
        ] {
            assert!(calls.iter().any(|call| call == expected), "{compiler}: no {expected} in {calls:#?}");
        }
        let nested_once = [
            "pthread_once routine(inner, run_inner) = 0",
            "pthread_once(inner, run_inner) = 0",
            "pthread_once routine(outer, run_outer) = 0",
            "pthread_once(outer, run_outer) = 0",
            "pthread_once(outer, run_outer) = 0",
        ];
        assert_eq!(calls[calls.len() - nested_once.len()..], nested_once);
    }
}

#[test]
fn cancellation_unwinds_through_a_wait() {
    // With `-fexceptions` the cleanup handler is a landing pad, and without it a `longjmp`.
    for flag in ["-fexceptions", "-fno-exceptions"] {
        let mut calls = calls(&trace(&compile("gcc", "cancellation.c", &[flag], "cancellation")));
        // The unwinder makes calls of its own.
        calls.retain(|call| !call.contains("(?"));
        assert_eq!(calls, ["pthread_cond_wait(cond, mutex) = unwound", "pthread_mutex_unlock(mutex) = 0"]);
    }
    let events = trace(&compile("musl-gcc", "cancellation.c", &[], "cancellation"));
    assert!(events.iter().map(|event| event.marker.call).eq([Call::CondWait, Call::MutexUnlock, Call::MutexUnlock]));
}

#[test]
fn an_exception_unwinds_through_once() {
    for flags in [&[][..], &["-static-libstdc++"]] {
        let mut calls = calls(&trace(&compile("g++", "throwing_once.cc", flags, "throwing-once")));
        calls.retain(|call| call.contains("flag"));
        let expected = [
            "pthread_once routine(flag, ?) = unwound",
            "pthread_once(flag, ?) = unwound",
            "pthread_once routine(flag, ?) = 0",
            "pthread_once(flag, ?) = 0",
            "pthread_once(flag, ?) = 0",
        ];
        assert_eq!(calls, expected);
    }
}

#[test]
fn other_preloads_work_on_either_side() {
    for compiler in ["gcc", "musl-gcc"] {
        let program = compile(compiler, "every_call.c", &[], "beside-neighbour");
        for hash_style in ["-Wl,--hash-style=gnu", "-Wl,--hash-style=sysv"] {
            let neighbour = compile(compiler, "neighbour.c", &["-shared", "-fPIC", hash_style], "neighbour");
            for preloads in [[&neighbour, &*TRAPPING_SHIM], [&*TRAPPING_SHIM, &neighbour]] {
                let output = run(Command::new(&program).env("LD_PRELOAD", preloads.map(String::as_str).join(":")));
                assert_eq!(output.stderr, b"neighbour's rand\n");
                assert_eq!(calls(&events(&output)).iter().filter(|call| call.starts_with("rand(")).count(), 1);
            }
        }
    }
}

#[test]
fn address_sanitizer_works_behind_the_shim() {
    let program = compile("gcc", "every_call.c", &["-fsanitize=address"], "sanitized");
    let mut command = Command::new(program);
    let output = run(command.env("LD_PRELOAD", &*SHIM).env("ASAN_OPTIONS", "verify_asan_link_order=0:detect_leaks=0"));
    assert_eq!(output.stderr, b"");
}

#[test]
fn the_program_sees_its_own_environment() {
    let shim = &*SHIM;
    let (marker, added) = (format!("DITTO_PRELOAD={shim}"), format!("LD_PRELOAD={shim}"));
    for compiler in ["gcc", "musl-gcc"] {
        let program = compile(compiler, "environment.c", &[], "environment");
        let launcher = compile(compiler, "launcher.c", &[], "launcher");
        let neighbour = compile(compiler, "neighbour.c", &["-shared", "-fPIC"], "own-preload");
        let sees = |environment: &[&str]| {
            String::from_utf8(run(Command::new(&launcher).arg(&program).args(environment)).stdout).unwrap()
        };
        assert_eq!(sees(&["A=1", &added, "B=2", &marker]), "A=1\nB=2\npage 4096\n");
        assert_eq!(sees(&[&marker, &added]), "page 4096\n");
        for own in ["LD_PRELOAD=".to_owned(), format!("LD_PRELOAD={neighbour}")] {
            let extended = format!("{own}:{shim}");
            assert_eq!(sees(&[&extended, "A=1", &marker, &marker]), format!("{own}\nA=1\npage 4096\n"));
            assert_eq!(sees(&[&extended, "A=1", &marker]), format!("{own}\nA=1\n"));
        }
        assert_eq!(sees(&[&added]), format!("{added}\npage 4096\n"), "without ditto nothing changes");
    }
}
