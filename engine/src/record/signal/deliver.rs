//! Enters and leaves the program's signal handlers, with the frames that Linux would build.

use core::mem::offset_of;

use ditto_format::GuestAddress;
use ditto_format::log::{Entry, Registers};
use ditto_rewriter::StateFormat;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::general as linux;
use zerocopy::{Immutable, IntoBytes};

use super::{AlternateStack, HARMLESS, install};
use crate::host::inbox::{FAULTS, Signal, bit};
use crate::host::sys;
use crate::machine::DIRECTION_FLAG;
use crate::machine::Fault;
use crate::machine::signals::{Action, UserContext};
use crate::mappings::MAPPINGS;
use crate::record::Recorder;
use crate::syscalls::Guest;
use crate::vectors::{self, Vectors};

const RED_ZONE: u64 = 128;
/// `UC_FP_XSTATE | UC_SIGCONTEXT_SS | UC_STRICT_RESTORE_SS`
const CONTEXT_FLAGS: u64 = 7;
/// `cs` and `ss` of a 64-bit process.
const SEGMENTS: u64 = 0x2b << 48 | 0x33;
/// Where the kernel describes an `xsave` area in that area's unused bytes, and the numbers that mark it as one.
const DESCRIPTION: usize = 464;
const MAGIC: [u32; 2] = [0x4650_5853, 0x4650_5845];

/// The processor's exception numbers, and the bits of a page fault's error code.
const BREAKPOINT: u64 = 3;
const PROTECTION: u64 = 13;
const PAGE_FAULT: u64 = 14;
const PRESENT: u64 = 1;
const WRITING: u64 = 2;
const USER: u64 = 4;
const FETCHING: u64 = 16;

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Frame {
    return_address: u64,
    context: UserContext,
    info: [u64; 16],
}

fn page_fault(address: u64, kind: u64) -> Signal {
    let (code, present) = match MAPPINGS.lock().at(address) {
        Some(mapping) => (linux::SEGV_ACCERR, PRESENT * u64::from(mapping.protection != 0)),
        None => (linux::SEGV_MAPERR, 0),
    };
    Signal::raised(linux::SIGSEGV, code, address, PAGE_FAULT, USER | kind | present)
}

fn protection_fault() -> Signal {
    Signal::raised(linux::SIGSEGV, linux::SI_KERNEL, 0, PROTECTION, 0)
}

impl Recorder {
    #[cold]
    pub(in crate::record) fn deliver_signals(&mut self) {
        sys::set_signal_mask(!FAULTS);
        while let Some(signal) = self.inbox.take() {
            self.deliver(&signal);
        }
        self.restore_mask();
    }

    #[cold]
    pub(in crate::record) fn raise(&mut self, fault: Fault) {
        // A signal that came first is delivered first. The instruction will fault again afterwards.
        if self.shut_out_signals().is_err() {
            return;
        }
        let pc = self.machine.registers.pc;
        let signal = match fault {
            Fault::Caught => {
                let mut signal = self.inbox.fault();
                if matches!(signal.number(), linux::SIGILL | linux::SIGFPE) {
                    signal.info[2] = pc;
                }
                signal
            }
            Fault::Read(address) => page_fault(address, 0),
            Fault::Write(address) => page_fault(address, WRITING),
            Fault::Execute(address) if address as i64 >> 47 != address as i64 >> 63 => protection_fault(),
            Fault::Execute(address) => page_fault(address, FETCHING),
            Fault::Bus(address) => Signal::raised(linux::SIGBUS, linux::BUS_ADRERR, address, PAGE_FAULT, USER),
            Fault::Misaligned => protection_fault(),
            Fault::Breakpoint(next) => {
                self.machine.jump(Registers { pc: next, ..self.machine.registers });
                Signal::raised(linux::SIGTRAP, linux::SI_KERNEL, 0, BREAKPOINT, 0)
            }
        };
        self.deliver(&signal);
        self.restore_mask();
    }

    fn deliver(&mut self, signal: &Signal) {
        let number = signal.number();
        let action = self.take_action(number);
        // A fault cannot be put off: blocked or ignored, it kills.
        let forced = signal.is_fault() && (action.handler == Action::IGNORE || self.inbox.blocked() & bit(number) != 0);
        let mask = self.signals.temporary_mask.take().unwrap_or(self.inbox.blocked());
        if !forced
            && (action.handler == Action::IGNORE || action.handler == Action::DEFAULT && bit(number) & HARMLESS != 0)
        {
            return;
        }
        self.log(&Entry::Signal { number: number as u8, code: signal.code(), address: GuestAddress(signal.address()) });
        if forced || action.handler == Action::DEFAULT {
            self.die(number);
        }
        if self.enter_handler(signal, &action).is_some() {
            self.inbox.set_blocked(mask | action.mask | if action.has(linux::SA_NODEFER) { 0 } else { bit(number) });
        } else if number == linux::SIGSEGV {
            self.die(number);
        } else {
            self.deliver(&protection_fault());
        }
    }

    fn take_action(&self, number: u32) -> Action {
        let mut actions = self.group.actions.lock();
        let stored = &mut actions[number as usize - 1];
        let action = *stored;
        if action.handler > Action::IGNORE && action.has(linux::SA_RESETHAND) {
            stored.handler = Action::DEFAULT;
            install(number, stored);
        }
        action
    }

    /// Fails if there is no room for the frame.
    fn enter_handler(&mut self, signal: &Signal, action: &Action) -> Option<()> {
        let (registers, stack) = (self.machine.registers, self.signals.stack);
        let stack_pointer = self.machine.get(Gpr::RSP);
        let switches = action.has(linux::SA_ONSTACK) && stack.size > 0 && !stack.holds(stack_pointer);
        let top = if switches { stack.start.wrapping_add(stack.size) } else { stack_pointer.wrapping_sub(RED_ZONE) };

        let mut state = Vectors::capture(&self.machine);
        let size = state.bytes().len();
        let components = if size == vectors::SIZE { vectors::ALL } else { vectors::ALL & !vectors::AVX512 };
        let description = [MAGIC[0], size as u32 + 4, components as u32, 0, size as u32];
        state.0[DESCRIPTION..][..size_of_val(&description)].copy_from_slice(description.as_bytes());
        let state_at = top.checked_sub(size as u64 + 4)? & !63;
        let frame_at = (state_at.checked_sub(size_of::<Frame>() as u64)? & !15).checked_sub(8)?;
        if (switches || stack.holds(stack_pointer)) && frame_at <= stack.start {
            return None;
        }

        let mut context = UserContext::default();
        (0..16).for_each(|number| *context.register(Gpr(number)) = registers.general[usize::from(number)]);
        (context.flags, context.stack, context.segments) = (CONTEXT_FLAGS, stack.describe(stack_pointer), SEGMENTS);
        (context.pc, context.processor_flags, context.vectors) = (registers.pc, registers.flags, state_at);
        (context.error_code, context.trap_number) = (signal.error_code, signal.trap_number);
        context.fault_address = if signal.trap_number == PAGE_FAULT { signal.address() } else { 0 };
        (context.mask, context.old_mask) = (self.inbox.blocked(), self.inbox.blocked());
        let frame = Frame { return_address: action.restorer, context, info: signal.info };
        let written = self.copy_out(state_at, state.bytes())
            && self.put(state_at + size as u64, &MAGIC[1])
            && self.put(frame_at, &frame);
        written.then_some(())?;

        if stack.disarms {
            self.signals.stack = AlternateStack::default();
        }
        let mut entry = Registers { pc: action.handler, flags: registers.flags & !DIRECTION_FLAG, ..registers };
        entry.general[Gpr::RAX.index()] = 0;
        entry.general[Gpr::RSP.index()] = frame_at;
        entry.general[Gpr::RDI.index()] = signal.number().into();
        entry.general[Gpr::RSI.index()] = frame_at + offset_of!(Frame, info) as u64;
        entry.general[Gpr::RDX.index()] = frame_at + offset_of!(Frame, context) as u64;
        self.replace_state(entry, &[]);
        Some(())
    }

    fn replace_state(&mut self, registers: Registers, vectors: &[u8]) {
        self.log(&Entry::Vectors(vectors));
        self.log(&Entry::Registers(registers));
        Vectors::from_bytes(vectors).install(&mut self.machine);
        self.machine.jump(registers);
    }

    /// `rt_sigreturn`
    #[inline(never)]
    pub(in crate::record) fn return_from_handler(&mut self) {
        let stack_pointer = self.machine.get(Gpr::RSP);
        let saved = self
            .get::<UserContext>(stack_pointer)
            .and_then(|context| Some((context, self.saved_vectors(context.vectors)?)));
        let Some((mut context, state)) = saved else { return self.raise(Fault::Misaligned) };
        if self.set_mask(context.mask).is_err() {
            return;
        }
        self.signals.stack.set(context.stack, *context.register(Gpr::RSP));
        let general = core::array::from_fn(|number| *context.register(Gpr(number as u8)));
        self.log(&Entry::Return(0));
        self.machine.position += 1;
        self.order.log.move_to(self.machine.position);
        self.replace_state(Registers { general, pc: context.pc, flags: context.processor_flags }, state.bytes());
    }

    fn saved_vectors(&mut self, address: u64) -> Option<Vectors> {
        let mut state = Vectors::default();
        if address != 0 {
            let [magic, _, components] = self.get::<[u32; 3]>(address.wrapping_add(DESCRIPTION as u64))?;
            let (format, wanted) = match magic == MAGIC[0] {
                true => (StateFormat::Standard, u64::from(components) & vectors::ALL),
                false => (StateFormat::Legacy, vectors::X87 | vectors::SSE),
            };
            state.restore(format, wanted, |offset, into| self.read(address + offset as u64, into))?;
        }
        Some(state)
    }
}
