//! What calls to hooked functions mean for races: the allocator's, `memcpy` and its kin, and `exit`.

use ditto_format::Position;
use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use ditto_format::races::{Amount, Hook};

use super::access::Checker;
use super::kernel::Kernel;
use super::objects::Aspect;
use super::owners::{self, Block};
use super::pthread::Pthread;
use super::shadow::Cell;
use super::transfer;
use crate::host::guest;
use crate::machine::Access;
use crate::mappings::{MAPPINGS, READ, WRITE};
use crate::observe::hooks::Invocation;

/// Stands for libc's list of exit handlers, whose address is not known. Nothing is ever mapped here.
const EXIT_HANDLERS: u64 = 16;

/// The site and the position that a call's accesses are charged to. Calls from inside libc have no site.
#[derive(Clone, Copy, Default)]
pub struct Caller {
    pub site: Option<u32>,
    pub position: u64,
}

impl Caller {
    fn cell(self, checker: &Checker, writes: bool) -> Option<Cell> {
        Some(Cell::new(checker.time.index, self.position, writes, self.site?))
    }

    fn access(self, checker: &mut Checker, Access { mut span, writes }: Access) {
        // A wild length would have the function fault soon, and must not fill the shadow first.
        if span.length > PAGE {
            span.length = MAPPINGS.lock().prefix(span, READ | WRITE);
        }
        if let Some(cell) = self.cell(checker, writes) {
            checker.access_range(span, cell);
        }
    }
}

/// Returns whether the call's return matters too.
pub fn enter(
    call: &Invocation<Caller>,
    checker: &mut Checker,
    pthread: &mut Pthread,
    kernel: &mut Kernel,
    position: u64,
) -> bool {
    match call.hook {
        Hook::Free | Hook::Reallocate => {
            if let (Some(block), Some(cell)) = (owners::free_block(call.arguments[0]), call.kept.cell(checker, true)) {
                checker.access_freed(block, cell);
                pthread.advance_once(checker, position + 1);
            }
            return true;
        }
        Hook::Transfer(kind) if call.kept.site.is_some() => {
            let accesses = transfer::before(kind, call.arguments);
            accesses.iter().flatten().for_each(|&access| call.kept.access(checker, access));
            pthread.advance_once(checker, position + 1);
            return accesses.is_none();
        }
        Hook::Transfer(_) => {}
        Hook::AtExit => checker.release_object(EXIT_HANDLERS, Aspect::Main, position),
        Hook::Exit => checker.acquire_object(EXIT_HANDLERS, Aspect::Main),
        Hook::SystemCall => kernel.in_raw_call = true,
        _ => {
            if let Some(call) = call.as_pthread_call(None) {
                pthread.follow(checker, call, position, false);
            }
            return true;
        }
    }
    false
}

pub fn leave(call: &Invocation<Caller>, checker: &mut Checker, pthread: &mut Pthread, result: u64, position: u64) {
    let [first, second, third] = call.arguments;
    let block = match call.hook {
        Hook::Allocate(Amount::First) => Span::new(result, first),
        Hook::Allocate(Amount::Second) | Hook::Reallocate => Span::new(result, second),
        Hook::Allocate(Amount::Product) => Span::new(result, first.saturating_mul(second)),
        Hook::Allocate(Amount::ThirdAndStored) => {
            let stored = guest::read_array(first).filter(|_| result as u32 == 0);
            Span::new(stored.map_or(0, u64::from_le_bytes), third)
        }
        Hook::Transfer(kind) if let Some(access) = transfer::after(kind, call.arguments, result) => {
            return call.kept.access(checker, access);
        }
        _ if let Some(call) = call.as_pthread_call(Some(result)) => {
            return pthread.follow(checker, call, position, false);
        }
        _ => return,
    };
    if block.start != 0 {
        // Whatever was done to this memory before it was freed happens before its new life.
        checker.renew(block);
        owners::add_block(Block {
            span: block,
            thread: checker.subject.thread,
            position: Position(call.kept.position),
        });
    }
}
