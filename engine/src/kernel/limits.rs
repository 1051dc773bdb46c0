//! Resource limits on memory.
//!
//! The kernel counts the engine's vast tables against `RLIMIT_AS` and `RLIMIT_DATA`. So the program's values of these
//! are kept in its `View`, and the kernel enforces a soft limit that is higher by what ditto uses. The kernel's hard
//! limit is never lowered, since a mirror may need more room later.
//!
//! A stack grows without a system call, so the log has it mapped as far as its limit lets it grow.
//!
//! Contract for `unsafe`: the kernel writes only local variables.

#![allow(unsafe_code)]

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::{MAX_STACK_ROOM, PAGE};
use ditto_format::log::{Entry, Span};
use ditto_format::shared::files::Excerpt;
use ditto_format::shared::view::{View, Word};
use linux_raw_sys::errno::{EFAULT, EINVAL, EPERM};
use linux_raw_sys::general as linux;

use super::relay::Relay;
use super::view::{self, Member};
use super::{Call, Outcome};
use crate::host::sys::{self, error, failed};
use crate::mappings::{Backing, MAPPINGS, Mapping};
use crate::memory::{file_copies, mirror};
use crate::task::Task;

/// In the order of `View::limits`.
const RESOURCES: [u32; 2] = [linux::RLIMIT_AS, linux::RLIMIT_DATA];

/// The soft limit, and the hard one.
type Limit = [u64; 2];

/// The end of the first thread's stack, and how far down the log has it mapped.
static STACK_TOP: AtomicU64 = AtomicU64::new(0);
static STACK_BOTTOM: AtomicU64 = AtomicU64::new(0);

/// Returns the old limit, or the kernel's error.
fn swap_real(id: u32, resource: u32, new: Option<&Limit>) -> Result<Limit, i64> {
    let mut old = [0; 2];
    let arguments = [id.into(), resource.into(), new.map_or(0, |new| sys::address(new)), sys::address(&raw mut old)];
    // SAFETY: see the module's contract.
    let result = unsafe { sys::call(linux::__NR_prlimit64, arguments) };
    if failed(result) { Err(result) } else { Ok(old) }
}

/// The program's limit with this index, if it has set one.
pub fn kept(view: &View, index: usize) -> Option<Limit> {
    let limit = &view.limits[index];
    (limit.is_set.get() != 0).then(|| [limit.soft.get(), limit.hard.get()])
}

/// Has the kernel hold process `id` to `limit`, with `spare` more bytes for ditto.
fn enforce(id: u32, view: &View, index: usize, [soft, hard]: Limit, spare: u64) -> Result<Limit, i64> {
    let [_, real_hard] = swap_real(id, RESOURCES[index], None)?;
    // Without any room for data, the kernel goes by the hard limit.
    let soft = if (RESOURCES[index], soft) == (linux::RLIMIT_DATA, 0) { hard } else { soft };
    let hard = hard.max(real_hard);
    // A part of a read-only copy is writable while it is filled.
    let fills = RESOURCES[index] == linux::RLIMIT_DATA && view.doubled[0].get() > view.doubled[1].get();
    let spare = spare.max(if fills { Excerpt::LONGEST } else { 0 });
    let soft = soft.saturating_add(view::overhead(view)[index]).saturating_add(spare).min(hard);
    swap_real(id, RESOURCES[index], Some(&[soft, hard]))
}

/// What `View::doubled` is for this process.
fn doubled() -> [u64; 2] {
    [file_copies::size(), file_copies::writable_size()].map(|copied| copied + mirror::size())
}

fn has_other_mirrors(view: &View) -> bool {
    view.doubled.each_ref().map(Word::get) != doubled()
}

/// Lets the engine map `spare` bytes beyond the program's limits, until the next call.
pub fn make_room(task: &Task, spare: u64) {
    let view = view::of(task);
    if has_other_mirrors(view) {
        view::change_all(task, |view| view.doubled.iter().zip(doubled()).for_each(|(word, bytes)| word.set(bytes)));
    }
    for index in 0..RESOURCES.len() {
        let _ = kept(view, index).map(|limit| enforce(0, view, index, limit, spare));
    }
}

/// To be called when the mappings may have changed.
pub fn follow_mirrors(task: &Task) {
    if has_other_mirrors(view::of(task)) {
        make_room(task, 0);
    }
}

/// Runs `exec` without the limits, so that the engine can start whatever they are. The new program's `begin` sets them.
pub fn lifted(task: &mut Task, exec: impl FnOnce(&mut Task) -> Outcome) -> Outcome {
    make_room(task, u64::MAX);
    let outcome = exec(task);
    make_room(task, 0);
    outcome
}

/// To be called when a program starts.
pub fn begin(task: &Task) {
    let stack = MAPPINGS.lock().at(view::of(task).stack.get()).expect("a program starts with a stack").span;
    STACK_TOP.store(stack.end(), Relaxed);
    STACK_BOTTOM.store(stack.start, Relaxed);
    make_room(task, 0);
}

/// `getrlimit`, `setrlimit` or `prlimit64`.
pub fn call(task: &mut Task, relay: &mut Relay, call: Call) -> Outcome {
    let (id, resource, new_at, old_at) = match (call.number, call.arguments) {
        (linux::__NR_getrlimit, [resource, old_at, ..]) => (0, resource as u32, None, Some(old_at)),
        (linux::__NR_setrlimit, [resource, new_at, ..]) => (0, resource as u32, Some(new_at), None),
        (_, [id, resource, new_at, old_at, ..]) => {
            (id as u32, resource as u32, (new_at != 0).then_some(new_at), (old_at != 0).then_some(old_at))
        }
    };
    let index = RESOURCES.iter().position(|&known| known == resource);
    let id = if id == 0 { task.tid } else { id };
    let find = || Member::find(id);
    let Some((index, member)) = index.and_then(|index| Some((index, find()?))) else {
        let outcome = relay.pass_on(task, call);
        if resource == linux::RLIMIT_STACK
            && new_at.is_some()
            && let Some(member) = find()
        {
            view::of_process(member.identity.pid).for_each(|(_, view)| view.has_new_stack_limit.set(1));
        }
        return outcome;
    };
    let new = match new_at.map(|address| task.memory.get::<Limit>(address)) {
        Some(None) => return Ok(error(EFAULT)),
        new => new.flatten(),
    };
    Ok(match swap(member, index, new) {
        Ok(old) if old_at.is_none_or(|address| task.memory.put(address, &old)) => 0,
        Ok(_) => error(EFAULT),
        Err(error) => error,
    })
}

fn swap(member: Member, index: usize, new: Option<Limit>) -> Result<Limit, i64> {
    let (_guard, tid) = (view::CHANGING.lock(), member.identity.tid);
    let real = swap_real(tid, RESOURCES[index], None)?;
    let old = kept(member.view, index).unwrap_or(real);
    match new {
        None => {}
        Some([soft, hard]) if soft > hard => return Err(error(EINVAL)),
        Some([_, hard]) if hard > old[1] && !sys::is_capable(linux::CAP_SYS_RESOURCE) => return Err(error(EPERM)),
        Some(new @ [soft, hard]) => {
            enforce(tid, member.view, index, new, 0)?;
            for limit in view::of_process(member.identity.pid).map(|(_, view)| &view.limits[index]) {
                limit.soft.set(soft);
                limit.hard.set(hard);
                limit.is_set.set(1);
            }
        }
    }
    Ok(old)
}

/// To be called at the end of every system call, since another process may have changed the limit meanwhile.
#[inline]
pub fn follow_stack_limit(task: &mut Task) {
    if view::of(task).has_new_stack_limit.get() != 0 {
        extend_stack(task);
    }
}

/// Logs the addresses into which the stack may now grow.
#[cold]
fn extend_stack(task: &mut Task) {
    view::of(task).has_new_stack_limit.set(0);
    let Ok([limit, _]) = swap_real(0, linux::RLIMIT_STACK, None) else { return };
    let lowest = STACK_TOP.load(Relaxed).saturating_sub(limit.min(MAX_STACK_ROOM)) & !(PAGE - 1);
    if lowest >= STACK_BOTTOM.load(Relaxed) {
        return;
    }
    task.alone(|task| {
        let (mut mappings, bottom) = (MAPPINGS.lock(), STACK_BOTTOM.load(Relaxed));
        let Some(stack) = mappings.at(bottom).filter(|stack| stack.backing == Backing::Zeros) else { return };
        let wanted = Span::between(lowest.min(bottom), bottom);
        let start = mappings.within(wanted).last().map_or(wanted.start, |below| below.span.end());
        if start < bottom {
            mappings.insert(Mapping { span: Span::between(start, stack.span.end()), ..stack });
            drop(mappings);
            STACK_BOTTOM.store(start, Relaxed);
            task.log(&Entry::Map { span: Span::between(start, bottom), protection: stack.protection, source: None });
        }
    });
}
