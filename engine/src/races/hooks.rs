//! Calls to the functions of `HOOKS`.
//!
//! Translated code visits the engine at the first instruction of each. To see one return, the detector hooks the
//! return address too, and knows the return by its stack pointer. The program's stack is left as it is.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::Position;
use ditto_format::log::Span;
use ditto_format::races::{Amount, HOOKS, Hook};
use ditto_format::shim::Call;
use ditto_rewriter::context::Gpr;
use hashbrown::{HashMap, HashSet};

use super::calls::Arguments;
use super::objects::Aspect;
use super::owners::{self, Block};
use super::shadow::Cell;
use super::{Detector, code};
use crate::host::guest;
use crate::machine::Machine;
use crate::mappings::MAPPINGS;

/// A stack pointer that is farther than this from a call's is on another stack, such as a signal's.
const SAME_STACK: u64 = 1 << 16;
/// Objects of libc that have no address which the detector knows. Nothing is ever mapped at these.
const LOADER: u64 = 8;
const EXIT_HANDLERS: u64 = 16;

/// The program's latest sample, if that was of a jump which may end in a hooked function.
#[derive(Clone, Copy)]
pub struct TailCall {
    pub pc: u64,
    pub position: u64,
    pub return_address: u64,
}

/// A call to a hooked function.
#[derive(Clone, Copy)]
pub struct Invocation {
    hook: Hook,
    pub arguments: [u64; 3],
    /// Where the return address is.
    stack: u64,
    return_address: u64,
    /// The site and the position that its accesses are charged to. Calls from inside libc have no site.
    site: Option<u32>,
    position: u64,
}

impl Invocation {
    pub fn cell(&self, thread: usize, writes: bool) -> Option<Cell> {
        Some(Cell::new(thread, self.position, writes, self.site?))
    }

    fn as_pthread_call(&self) -> Option<(Call, Arguments)> {
        let [object, second, third] = self.arguments;
        let (call, object, second) = match self.hook {
            Hook::Unshimmed(Call::BarrierInit) => (Call::BarrierInit, object, third & 0xffff_ffff),
            Hook::Unshimmed(call) | Hook::Like(call) => (call, object, second),
            Hook::LockFile => (Call::MutexLock, object, 0),
            Hook::Load => (Call::Once, LOADER, 0),
            _ => return None,
        };
        Some((call, Arguments { object, second, return_address: self.return_address }))
    }
}

#[derive(Default)]
pub struct Hooks {
    /// The calls whose return matters, innermost last.
    open: Vec<Invocation>,
    pub tail_call: Option<TailCall>,
    /// The next system call is the program's own, though libc makes it.
    pub in_raw_call: bool,
    latest: Option<(u64, u16)>,
    hooked_returns: HashSet<u64>,
    /// By the caller and the row, as of `code::VERSION`.
    sites: HashMap<(u64, u8), Option<u32>>,
    version: u64,
}

impl Hooks {
    /// An allocator's own accesses do not count: it may hand memory from thread to thread in any way it likes.
    #[inline]
    pub fn in_allocator(&self) -> bool {
        self.open.last().is_some_and(|call| matches!(call.hook, Hook::Allocate(_) | Hook::Reallocate | Hook::Free))
    }

    /// Forgets the calls that an exception or `longjmp` has left.
    #[inline]
    pub fn drop_unwound(&mut self, machine: &Machine) {
        let is_left = |call: &mut Invocation| {
            (1..SAME_STACK).contains(&machine.get(Gpr::RSP).wrapping_sub(call.stack))
                && machine.registers.pc != call.return_address
        };
        while self.open.pop_if(is_left).is_some() {}
    }

    fn site(&mut self, pc: u64, row: u8) -> Option<u32> {
        let version = code::VERSION.load(Relaxed);
        if core::mem::replace(&mut self.version, version) != version {
            self.sites.clear();
        }
        *self.sites.entry((pc, row)).or_insert_with(|| code::call_site(&MAPPINGS.lock(), pc, row))
    }

    fn await_return(&mut self, call: Invocation) {
        if self.hooked_returns.insert(call.return_address) {
            code::hook_return(call.return_address);
        }
        self.open.push(call);
    }
}

impl Detector {
    pub fn hook(&mut self, machine: &Machine, number: u16) {
        if self.hooks.latest.replace((machine.position, number)) == Some((machine.position, number)) {
            return;
        }
        let (pc, stack) = (machine.registers.pc, machine.get(Gpr::RSP));
        let returns = |call: &Invocation| call.return_address == pc && call.stack.wrapping_add(8) == stack;
        if let Some(index) = self.hooks.open.iter().rposition(returns) {
            let call = self.hooks.open[index];
            self.hooks.open.truncate(index);
            self.leave_function(&call, machine.get(Gpr::RAX), machine.position);
        }
        if let Some(call) = self.invocation(machine, number) {
            self.enter_function(call, machine.position);
        }
    }

    /// The call that begins here, unless it is part of another.
    fn invocation(&mut self, machine: &Machine, number: u16) -> Option<Invocation> {
        let (hook, stack) = (HOOKS.get(usize::from(number))?.1, machine.get(Gpr::RSP));
        let return_address = u64::from_le_bytes(guest::read_array(stack)?);
        // One hooked function has jumped to another, as `operator delete` does to `free`.
        let continues = |call: &Invocation| (call.stack, call.return_address) == (stack, return_address);
        if self.hooks.open.last().is_some_and(continues) {
            return None;
        }
        self.hooks.open.pop_if(|call| call.stack == stack);
        if self.hooks.in_allocator() {
            return None;
        }
        let tail_call = self.hooks.tail_call.filter(|jump| jump.return_address == return_address);
        let (pc, position) =
            tail_call.map_or((return_address.wrapping_sub(1), machine.position), |jump| (jump.pc, jump.position));
        let arguments = [Gpr::RDI, Gpr::RSI, Gpr::RDX].map(|register| machine.get(register));
        Some(Invocation { hook, arguments, stack, return_address, site: self.hooks.site(pc, number as u8), position })
    }

    fn enter_function(&mut self, call: Invocation, position: u64) {
        let awaits_return = match call.hook {
            Hook::Free | Hook::Reallocate => {
                if let (Some(block), Some(cell)) =
                    (owners::free_block(call.arguments[0]), call.cell(self.time.index, true))
                {
                    self.access_freed(block, cell);
                    self.advance_once(position + 1);
                }
                true
            }
            Hook::Transfer(transfer) if call.site.is_some() => {
                let awaits_result = self.begin_transfer(transfer, &call);
                self.advance_once(position + 1);
                awaits_result
            }
            Hook::Transfer(_) => false,
            Hook::AtExit => return self.release_object(EXIT_HANDLERS, Aspect::Main, position),
            Hook::Exit => return self.acquire_object(EXIT_HANDLERS, Aspect::Main),
            Hook::SystemCall => {
                self.hooks.in_raw_call = true;
                false
            }
            _ => true,
        };
        if let Some((pthread_call, arguments)) = call.as_pthread_call() {
            self.begin_call(pthread_call, arguments, position, false);
        }
        if awaits_return {
            self.hooks.await_return(call);
        }
    }

    fn leave_function(&mut self, call: &Invocation, result: u64, position: u64) {
        let [first, second, third] = call.arguments;
        let block = match call.hook {
            Hook::Allocate(Amount::First) => Span::new(result, first),
            Hook::Allocate(Amount::Second) | Hook::Reallocate => Span::new(result, second),
            Hook::Allocate(Amount::Product) => Span::new(result, first.saturating_mul(second)),
            Hook::Allocate(Amount::ThirdAndStored) => {
                let stored = guest::read_array(first).filter(|_| result as u32 == 0);
                Span::new(stored.map_or(0, u64::from_le_bytes), third)
            }
            Hook::Transfer(transfer) => return self.end_transfer(transfer, call, result),
            _ => {
                let result = if call.hook == Hook::LockFile { 0 } else { (result as i32).into() };
                if let Some((pthread_call, arguments)) = call.as_pthread_call() {
                    self.end_call(pthread_call, arguments, result, position);
                }
                return;
            }
        };
        if block.start != 0 {
            // Whatever was done to this memory before it was freed happens before its new life.
            self.renew(block);
            owners::add_block(Block { span: block, thread: self.thread, position: Position(call.position) });
        }
    }
}
