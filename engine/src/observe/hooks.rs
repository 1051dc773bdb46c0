//! Calls to the functions of `HOOKS`.
//!
//! Translated code visits the engine at the first instruction of each. To see one return, an observer hooks the
//! return address too, and knows the return by its stack pointer. The program's stack is left as it is.

use alloc::vec::Vec;

use ditto_format::races::{HOOKS, Hook};
use ditto_format::shim::{Call, Marker, Phase};
use ditto_rewriter::context::Gpr;
use hashbrown::HashSet;

use super::notes;
use crate::host::guest;
use crate::machine::Machine;

/// A stack pointer that is farther than this from a call's is on another stack, such as a signal's.
const SAME_STACK: u64 = 1 << 16;
/// Stands for the dynamic loader's lock, whose address is not known. Nothing is ever mapped here.
const LOADER: u64 = 8;

/// A call of a pthread function begins or ends, as a marker or a hook shows it.
#[derive(Clone, Copy)]
pub struct PthreadCall {
    pub call: Call,
    /// Its first two objects, as `ditto_format::shim` has them.
    pub object: u64,
    pub second: u64,
    pub return_address: u64,
    /// There is none as it begins.
    pub result: Option<i64>,
}

impl PthreadCall {
    pub fn at_marker(machine: &Machine, Marker { call, phase }: Marker) -> Self {
        let [object, second, return_address] = [Gpr::RDI, Gpr::RSI, Gpr::RCX].map(|register| machine.get(register));
        let result = (phase == Phase::After).then(|| machine.get(Gpr::RDX) as i64);
        Self { call, object, second, return_address, result }
    }
}

/// A call to a hooked function, with what the observer keeps about it.
#[derive(Clone, Copy)]
pub struct Invocation<T> {
    pub hook: Hook,
    pub arguments: [u64; 3],
    /// Where the return address is.
    stack: u64,
    return_address: u64,
    pub kept: T,
}

impl<T> Invocation<T> {
    /// What it amounts to as it begins or, with the value of `rax`, ends.
    pub fn as_pthread_call(&self, returned: Option<u64>) -> Option<PthreadCall> {
        let [object, second, third] = self.arguments;
        let (call, object, second) = match self.hook {
            Hook::Unshimmed(Call::BarrierInit) => (Call::BarrierInit, object, third & 0xffff_ffff),
            Hook::Unshimmed(call) | Hook::Like(call) => (call, object, second),
            Hook::LockFile => (Call::MutexLock, object, 0),
            Hook::Load => (Call::Once, LOADER, 0),
            _ => return None,
        };
        let result = returned.map(|value| if self.hook == Hook::LockFile { 0 } else { (value as i32).into() });
        Some(PthreadCall { call, object, second, return_address: self.return_address, result })
    }
}

/// One thread's calls to hooked functions.
#[derive(Default)]
pub struct Hooks<T> {
    /// The calls whose return matters, innermost last.
    open: Vec<Invocation<T>>,
    /// The position and the number of the latest hook.
    latest: Option<(u64, u16)>,
    hooked_returns: HashSet<u64>,
}

impl<T> Hooks<T> {
    /// An allocator's own accesses do not count: it may hand memory from thread to thread in any way it likes.
    #[inline]
    pub fn in_allocator(&self) -> bool {
        self.open.last().is_some_and(|call| matches!(call.hook, Hook::Allocate(_) | Hook::Reallocate | Hook::Free))
    }

    /// Forgets the calls that an exception or `longjmp` has left.
    #[inline]
    pub fn drop_unwound(&mut self, machine: &Machine) {
        let is_left = |call: &mut Invocation<T>| {
            (1..SAME_STACK).contains(&machine.get(Gpr::RSP).wrapping_sub(call.stack))
                && machine.registers.pc != call.return_address
        };
        while self.open.pop_if(is_left).is_some() {}
    }

    /// Whether the thread has not been at this hook already. It comes to one again if its code is translated anew.
    pub fn is_new(&mut self, machine: &Machine, number: u16) -> bool {
        self.latest.replace((machine.position.0, number)) != Some((machine.position.0, number))
    }

    /// The call that returns here.
    pub fn leave(&mut self, machine: &Machine) -> Option<Invocation<T>> {
        let (pc, stack) = (machine.registers.pc, machine.get(Gpr::RSP));
        let returns = |call: &Invocation<T>| call.return_address == pc && call.stack.wrapping_add(8) == stack;
        self.open.truncate(self.open.iter().rposition(returns)? + 1);
        self.open.pop()
    }

    /// The call that begins here, unless it is part of another. `keep` is given its return address.
    pub fn enter(&mut self, machine: &Machine, number: u16, keep: impl FnOnce(u64) -> T) -> Option<Invocation<T>> {
        let (hook, stack) = (HOOKS.get(usize::from(number))?.1, machine.get(Gpr::RSP));
        let return_address = u64::from_le_bytes(guest::read_array(stack)?);
        // One hooked function has jumped to another, as `operator delete` does to `free`.
        let continues = |call: &Invocation<T>| (call.stack, call.return_address) == (stack, return_address);
        if self.open.last().is_some_and(continues) {
            return None;
        }
        self.open.pop_if(|call| call.stack == stack);
        if self.in_allocator() {
            return None;
        }
        let arguments = [Gpr::RDI, Gpr::RSI, Gpr::RDX].map(|register| machine.get(register));
        Some(Invocation { hook, arguments, stack, return_address, kept: keep(return_address) })
    }

    /// Has `leave` find `call` when it returns.
    pub fn await_return(&mut self, call: Invocation<T>) {
        if self.hooked_returns.insert(call.return_address) {
            notes::hook_return(call.return_address);
        }
        self.open.push(call);
    }
}
