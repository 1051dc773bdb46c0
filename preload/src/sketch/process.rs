//! The start and the end of a process, and its forks.
//!
//! Contract for `unsafe`: the constructor runs before the program, and alone writes `TASK`.

use core::cell::UnsafeCell;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use ditto_format::sketch::shared::origin;
use ditto_format::sketch::{Action, Role};
use linux_raw_sys::general as linux;

use super::thread::{self, Part};
use super::{crash, logger, objects, sys};
use crate::text::Text;
use crate::{environment, loader, symbols};

/// The start of both of the tracer's variables, and of the one that matters.
pub(super) const VARIABLES: Text = Text::literal(c"DITTO_SKETCH");
pub(super) const VARIABLE: Text = Text::literal(c"DITTO_SKETCH=");

/// The paths are of the form `/proc/PID/fd/N`. They are copied, since programs overwrite their first environment.
type Path = [u8; 40];

struct Task {
    role: Option<Role>,
    file: Path,
    library: Path,
}

struct Constant(UnsafeCell<Task>);

// SAFETY: see the module's contract.
unsafe impl Sync for Constant {}

static TASK: Constant = Constant(UnsafeCell::new(Task { role: None, file: [0; _], library: [0; _] }));
/// Points to a flag that the kernel clears in the child of a fork, which must not go on with its parent's log.
static IS_KNOWN: AtomicPtr<AtomicBool> = AtomicPtr::new(ptr::null_mut());
/// The address of what the followers share.
pub(super) static STAGE: AtomicUsize = AtomicUsize::new(0);

#[cfg(all(feature = "image", feature = "sketch"))]
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: unsafe extern "C" fn(i32, *const *mut u8, *mut *mut u8) = start;

#[cfg(all(feature = "image", feature = "sketch"))]
#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = exit;

fn task() -> &'static Task {
    // SAFETY: see the module's contract.
    unsafe { &*TASK.0.get() }
}

pub(super) fn role() -> Option<Role> {
    task().role
}

pub(super) fn is_recording() -> bool {
    role() == Some(Role::Record)
}

pub(super) fn file() -> Text {
    // SAFETY: the last byte stays zero.
    unsafe { Text::new(task().file.as_ptr()) }
}

pub(super) fn library() -> Text {
    // SAFETY: the last byte stays zero.
    unsafe { Text::new(task().library.as_ptr()) }
}

#[inline]
fn known_flag() -> Option<&'static AtomicBool> {
    // SAFETY: it is null, or points to a page that is never removed.
    unsafe { IS_KNOWN.load(Relaxed).as_ref() }
}

/// False in a child that was forked behind libc's back.
#[inline]
pub(super) fn is_known() -> bool {
    known_flag().is_some_and(|flag| flag.load(Relaxed))
}

/// The library's constructor.
///
/// # Safety
///
/// Only the dynamic loader may call it.
pub unsafe extern "C" fn start(count: i32, arguments: *const *mut u8, initial: *mut *mut u8) {
    // SAFETY: these are the process's environments, and see the module's contract.
    let numbers = unsafe {
        let entries = environment::arrays(initial).flat_map(|array| environment::entries(array));
        let numbers = entries.filter_map(|entry| entry.strip_prefix(VARIABLE)).next().and_then(|text| parse(text));
        // Under the engine the other library is there too, and its constructor comes late.
        environment::restore(count, arguments, initial);
        environment::arrays(initial).filter(|_| numbers.is_some()).for_each(|array| {
            environment::remove(array, VARIABLES, library());
        });
        numbers
    };
    numbers.and_then(|[number, parent]| begin(number, parent));
}

/// Fills in `TASK`, and returns the variable's two numbers.
unsafe fn parse(text: Text) -> Option<[usize; 2]> {
    let mut words = text.bytes().split(|&byte| byte == b' ');
    let code = *words.next()?.first()?;
    let role = [Role::Record, Role::Replay, Role::Attempt].into_iter().find(|&role| role as u8 == code)?;
    let digit = |sum: usize, &byte: &u8| sum.checked_mul(10)?.checked_add(char::from(byte).to_digit(10)? as usize);
    let numbers = [words.next()?.iter().try_fold(0, digit)?, words.next()?.iter().try_fold(0, digit)?];
    // SAFETY: see the module's contract.
    let task = unsafe { &mut *TASK.0.get() };
    for path in [&mut task.file, &mut task.library] {
        let word = words.next().filter(|word| word.len() < path.len())?;
        path.get_mut(..word.len())?.copy_from_slice(word);
    }
    task.role = Some(role);
    Some(numbers)
}

fn begin(number: usize, parent: usize) -> Option<()> {
    let (thread, flag) = (thread::current(), sys::map(1)?.as_ptr());
    // A hunt forks each attempt from a process that has got past this point.
    if role() != Some(Role::Attempt) {
        sys::wipe_on_fork(flag, 1);
        crash::watch();
    }
    IS_KNOWN.store(flag.cast(), Relaxed);
    known_flag()?.store(true, Relaxed);
    objects::find_executable();
    if is_recording() {
        logger::attach(file()).filter(|()| logger::take_id(number as u32))?;
        thread.logger.adopt(logger::claim(number as u32, parent as u32, origin::PROGRAM, 0)?);
        log_modules(&thread.logger);
    } else {
        thread.follower.begin_process(number, 0);
    }
    // Being the first to register, these run after every other handler before a fork, and before them in the child.
    let register = [c"__register_atfork", c"pthread_atfork"]
        .into_iter()
        .find_map(|name| symbols::find_next(Text::literal(name)))?;
    // SAFETY: the first takes these arguments, and the second all but the last.
    let register: extern "C" fn(extern "C" fn(), usize, extern "C" fn(), usize) =
        unsafe { core::mem::transmute(register) };
    register(before_fork, 0, in_child, 0);
    Some(())
}

fn log_modules(logger: &logger::Logger) {
    let mut program = [0_u8; linux::PATH_MAX as usize];
    let arguments = [sys::address(c"/proc/self/exe"), sys::address(program.as_mut_ptr()), program.len()];
    // SAFETY: the kernel writes only the array.
    let length = unsafe { sys::call(linux::__NR_readlink, arguments) };
    for (index, object) in loader::objects().enumerate() {
        let path = match index {
            0 => program.get(..length as usize),
            _ => object.path().filter(|path| !path.equals(library())).map(Text::bytes),
        };
        if let Some(path) = path {
            logger.module(object.bias, path);
        }
    }
}

/// Makes the step that starts a process or a program, and returns the number that it is to begin with, or zero.
pub(super) fn step_to_child(action: Action) -> i64 {
    let made = thread::current().step(|part| match part {
        Part::Logger(logger) => {
            let child = logger::new_id().into();
            logger.step(action, child);
            Some(child)
        }
        Part::Follower(follower) => follower.step(action),
    });
    made.flatten().unwrap_or(0)
}

extern "C" fn before_fork() {
    thread::current().forked.set(step_to_child(Action::FORK));
}

extern "C" fn in_child() {
    let thread = thread::current();
    let child = thread.forked.take();
    if is_recording() {
        let (parent, clock) = thread.logger.now();
        thread.logger.retire();
        logger::claim(child as u32, parent, origin::FORK, clock).map(|index| thread.logger.adopt(index));
    } else {
        thread.follower.begin_process(child as usize, thread.follower.now().1);
    }
    known_flag().inspect(|flag| flag.store(true, Relaxed));
}

/// The library's destructor.
pub extern "C" fn exit() {
    thread::current().step(|part| match part {
        Part::Logger(logger) => logger.step(Action::EXIT, 0),
        Part::Follower(follower) => {
            if follower.step(Action::EXIT).is_some() {
                follower.linger();
            }
        }
    });
}
