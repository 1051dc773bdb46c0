//! Enters and leaves the program's signal handlers, with the frames that Linux would build.

use core::mem::offset_of;

use ditto_format::log::{Entry, Registers};
use ditto_rewriter::StateFormat;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::errno::{EINVAL, ENOMEM, EPERM};
use linux_raw_sys::general as linux;
use zerocopy::{Immutable, IntoBytes};

use super::fault::PAGE_FAULT;
use crate::host::inbox::Signal;
use crate::host::sys::error;
use crate::machine::signals::{self, Action, UserContext};
use crate::machine::{DIRECTION_FLAG, INERT_FLAGS};
use crate::syscalls::Guest;
use crate::task::Task;
use crate::vectors::{self, Vectors};

const RED_ZONE: u64 = 128;
/// `UC_FP_XSTATE | UC_SIGCONTEXT_SS | UC_STRICT_RESTORE_SS`
const CONTEXT_FLAGS: u64 = 7;
/// `cs` and `ss` of a 64-bit process.
const SEGMENTS: u64 = 0x2b << 48 | 0x33;
/// Where the kernel describes an `xsave` area in that area's unused bytes, and the numbers that mark it as one.
const DESCRIPTION: usize = 464;
const MAGIC: [u32; 2] = [0x4650_5853, 0x4650_5845];

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct Frame {
    return_address: u64,
    context: UserContext,
    info: [u64; 16],
}

#[derive(Clone, Copy, Default)]
pub struct AlternateStack {
    start: u64,
    size: u64,
    disarms: bool,
    /// It was given with `SS_ONSTACK`, which means nothing but shows in a frame.
    was_marked: bool,
}

impl AlternateStack {
    fn holds(&self, stack_pointer: u64) -> bool {
        !self.disarms && stack_pointer > self.start && stack_pointer - self.start <= self.size
    }

    /// As a `stack_t`.
    pub fn describe(&self, stack_pointer: u64) -> [u64; 3] {
        let state =
            if self.size == 0 { linux::SS_DISABLE } else { linux::SS_ONSTACK * u32::from(self.holds(stack_pointer)) };
        [self.start, (state | (linux::SS_AUTODISARM * u32::from(self.disarms))).into(), self.size]
    }

    /// As a frame has it, which does not tell whether the interrupted code was on it.
    fn saved(&self) -> [u64; 3] {
        let [start, flags, size] = self.describe(0);
        [start, flags | u64::from(linux::SS_ONSTACK * u32::from(self.was_marked)), size]
    }

    pub fn set(&mut self, [start, flags, size]: [u64; 3], stack_pointer: u64) -> i64 {
        let disarms = flags as u32 & linux::SS_AUTODISARM != 0;
        *self = match flags as u32 & !linux::SS_AUTODISARM {
            _ if self.holds(stack_pointer) => return error(EPERM),
            linux::SS_DISABLE => Self { disarms, ..Self::default() },
            0 | linux::SS_ONSTACK if size < linux::MINSIGSTKSZ.into() => return error(ENOMEM),
            mode @ (0 | linux::SS_ONSTACK) => Self { start, size, disarms, was_marked: mode != 0 },
            _ => return error(EINVAL),
        };
        0
    }
}

/// Fails if there is no room for the frame, or no way back from the handler.
pub fn enter_handler(task: &mut Task, alternate: &mut AlternateStack, signal: &Signal, action: &Action) -> Option<()> {
    let (registers, stack) = (task.machine.registers, *alternate);
    let stack_pointer = task.machine.get(Gpr::RSP);
    let switches =
        action.has(linux::SA_ONSTACK) && stack.size > 0 && !stack.holds(stack_pointer.wrapping_sub(RED_ZONE));
    let top = if switches { stack.start.wrapping_add(stack.size) } else { stack_pointer.wrapping_sub(RED_ZONE) };

    let mut state = Vectors::capture(&task.machine);
    let size = state.bytes().len();
    let components = if size == vectors::SIZE { vectors::ALL } else { vectors::ALL & !vectors::AVX512 };
    let description = [MAGIC[0], size as u32 + 4, components as u32, 0, size as u32];
    state.0[DESCRIPTION..][..size_of_val(&description)].copy_from_slice(description.as_bytes());
    let state_at = top.checked_sub(size as u64 + 4)? & !63;
    let frame_at = (state_at.checked_sub(size_of::<Frame>() as u64)? & !15).checked_sub(8)?;
    if (switches || stack.holds(stack_pointer)) && frame_at <= stack.start || !action.has(linux::SA_RESTORER) {
        return None;
    }

    let mut context = UserContext::default();
    (0..16).for_each(|number| *context.register(Gpr(number)) = registers.general[usize::from(number)]);
    (context.flags, context.stack, context.segments) = (CONTEXT_FLAGS, stack.saved(), SEGMENTS);
    (context.pc, context.processor_flags, context.vectors) = (registers.pc, registers.flags, state_at);
    (context.error_code, context.trap_number) = (signal.error_code, signal.trap_number);
    context.fault_address = if signal.trap_number == PAGE_FAULT { signal.address() } else { 0 };
    (context.mask, context.old_mask) = (task.inbox().blocked(), task.inbox().blocked());
    let frame = Frame { return_address: action.restorer, context, info: signal.info };
    let written = task.memory.copy_out(state_at, state.bytes())
        && task.memory.put(state_at + size as u64, &MAGIC[1])
        && task.memory.put(frame_at, &frame);
    written.then_some(())?;

    if stack.disarms {
        *alternate = AlternateStack::default();
    }
    let mut entry = Registers { pc: action.handler, flags: registers.flags & !DIRECTION_FLAG, ..registers };
    entry.general[Gpr::RAX.index()] = 0;
    entry.general[Gpr::RSP.index()] = frame_at;
    entry.general[Gpr::RDI.index()] = signal.number().into();
    entry.general[Gpr::RSI.index()] = frame_at + offset_of!(Frame, info) as u64;
    entry.general[Gpr::RDX.index()] = frame_at + offset_of!(Frame, context) as u64;
    replace_state(task, entry, &[]);
    Some(())
}

fn replace_state(task: &mut Task, registers: Registers, vectors: &[u8]) {
    task.log(&Entry::Vectors(vectors));
    task.log(&Entry::Registers(registers));
    Vectors::from_bytes(vectors).install(&mut task.machine);
    task.machine.jump(registers);
}

/// The context and the vector state in the frame that `rt_sigreturn` is called on.
pub fn read_frame(task: &mut Task) -> Option<(UserContext, Vectors)> {
    let context = task.memory.get::<UserContext>(task.machine.get(Gpr::RSP))?;
    Some((context, saved_vectors(task, context.vectors)?))
}

/// Retires the `rt_sigreturn`.
pub fn leave_handler(task: &mut Task, alternate: &mut AlternateStack, mut context: UserContext, state: &Vectors) {
    signals::refuse_trap_flag(&context);
    alternate.set(context.stack, *context.register(Gpr::RSP));
    let general = core::array::from_fn(|number| *context.register(Gpr(number as u8)));
    task.log(&Entry::Return(0));
    task.machine.position = task.machine.position.next();
    task.memory.order.log.move_to(task.machine.position);
    replace_state(
        task,
        Registers { general, pc: context.pc, flags: context.processor_flags & !INERT_FLAGS },
        state.bytes(),
    );
}

fn saved_vectors(task: &mut Task, address: u64) -> Option<Vectors> {
    let mut state = Vectors::default();
    if address != 0 {
        let [magic, _, components] = task.memory.get::<[u32; 3]>(address.wrapping_add(DESCRIPTION as u64))?;
        let (format, wanted) = match magic == MAGIC[0] {
            true => (StateFormat::Standard, u64::from(components) & vectors::ALL),
            false => (StateFormat::Legacy, vectors::X87 | vectors::SSE),
        };
        state.restore(format, wanted, |offset, into| task.memory.read(address + offset as u64, into))?;
    }
    Some(state)
}
