//! Recording: runs the program for real, and logs everything that reaches it from outside.
//!
//! `Recorder` only leads each event of the run loop to the part that deals with it.

mod inputs;
mod server;
mod start;

use ditto_format::log::{Entry, Span};
use ditto_format::shared::Mode;
use ditto_format::shim::{Marker, Phase};
use ditto_format::{GuestAddress, Instructions};
use ditto_rewriter::context::Gpr;
use ditto_rewriter::{Exit, Operand, Repeat, Trap};

pub use start::start;

use crate::cache::Gathered;
use crate::host::thread::Local;
use crate::host::tracer::settings;
use crate::kernel::{self, Kernel};
use crate::machine::{Access, Core, Fault, Machine, Next};
use crate::memory::{Allowed, checks};
use crate::run::{self, Driver};
use crate::schedule::Point;
use crate::schedule::serial::learn;
use crate::schedule::turn::clock;
use crate::task::{Task, turns};

/// One recorded thread.
struct Recorder {
    task: Task,
    kernel: Kernel,
    /// The program's entry point, while the thread may yet become a hunt's server there.
    entry: Option<u64>,
}

/// The life of every thread but a program's first.
fn live(task: Task, kernel: Kernel) -> ! {
    run::run(&mut Recorder { task, kernel, entry: None })
}

impl Recorder {
    #[inline(never)]
    fn attend_to_all(&mut self) {
        let task = &mut self.task;
        task.memory.order.yielding.count_visit();
        if self.entry.take_if(|entry| *entry == task.machine.registers.pc).is_some() {
            server::serve(task, &self.kernel);
        }
        if task.puts_off_answer() {
            return;
        }
        loop {
            task.answer();
            if task.is_serial() {
                turns::attend(task);
            }
            if task.inbox().needs_attention() {
                self.kernel.deliver_signals(task);
            }
            if task.run_on() {
                return;
            }
        }
    }

    /// Raises the fault, if there is one.
    #[inline]
    fn goes_ahead(&mut self, allowed: Allowed) -> bool {
        if self.task.is_serial() && self.task.scheduler.needs().stop {
            self.core().stop_at(self.task.machine.position.next());
        }
        allowed.unwrap_or_else(|fault| {
            self.fault(fault);
            false
        })
    }

    /// A hunt learns from every call, so it takes no shortcuts.
    #[inline(never)]
    fn make_call_in_hunt(&mut self, next: Next) {
        let (pc, (number, arguments)) = (self.task.machine.registers.pc, kernel::call_at(&self.task.machine));
        if let Some(result) = self.kernel.system_call(&mut self.task, next) {
            learn::note_system_call(GuestAddress(pc), number, &arguments);
            self.entry = self.entry.filter(|_| server::can_share(number, arguments, result));
        }
    }
}

impl Driver for Recorder {
    #[inline]
    fn machine(&mut self) -> &mut Machine {
        &mut self.task.machine
    }

    #[inline]
    fn core(&self) -> &'static Core {
        self.task.core()
    }

    #[inline]
    fn local(&self) -> &'static Local {
        self.task.local
    }

    #[inline]
    fn is_checked(&self) -> bool {
        checks::are_on()
    }

    #[inline]
    fn arrive(&mut self) {
        if let Some(distance) = self.task.memory.arrive(&mut self.task.machine) {
            self.kernel.exit_words.follow_shared_locks(distance);
        }
    }

    #[inline]
    fn attend(&mut self) {
        if settings().mode == Mode::Scheduled || !self.task.ends_visit() {
            self.attend_to_all();
        }
    }

    fn allow(&mut self, accesses: &[Access], repeat: Option<Repeat>) -> bool {
        let allowed = self.task.memory.allow(&mut self.task.machine, accesses, repeat);
        self.goes_ahead(allowed)
    }

    fn read_area(&mut self, address: u64, into: &mut [u8]) -> bool {
        self.task.memory.read_area(address, into)
    }

    fn write_area(&mut self, address: u64, bytes: &[u8]) -> bool {
        self.task.memory.write_area(address, bytes)
    }

    #[inline]
    fn miss(&mut self, exit: &'static Exit) -> bool {
        // Leases are kept only where nothing below can wait.
        let may_lease = !self.task.is_serial() && self.task.memory.is_plain();
        if may_lease && !self.task.memory.order.holds_locks() {
            self.task.memory.order.log.move_to(self.task.machine.position);
        } else {
            self.arrive();
        }
        let task = &mut self.task;
        if task.memory.refresh_code(exit.pc) {
            return false;
        }
        let first = task.memory.describe(&mut task.machine, exit);
        if let Some(Access { span, writes }) = first.filter(|_| task.is_serial()) {
            let [pc, address, stack_pointer] = [exit.pc, span.start, task.machine.get(Gpr::RSP)].map(GuestAddress);
            let shared = kernel::shared_location(span.start);
            task.at(Point::Access { pc, address, writes, shared, stack_pointer });
            // A signal that has come meanwhile is delivered here, as it is when the schedule is followed.
            if task.inbox().needs_attention() {
                return false;
            }
        }
        let allowed = task.memory.allow_described(&mut task.machine, exit, may_lease);
        let goes_ahead = self.goes_ahead(allowed);
        // The staged ordering has to see its instruction through, and so sets its own stop.
        if first.is_some() && self.task.memory.order.yielding.is_period_over(self.task.machine.position) {
            self.core().poke();
        }
        goes_ahead
    }

    fn gather(&mut self, ranges: &[Operand], padded: bool) -> Gathered {
        let (Task { machine, memory, .. }, mut worst) = (&mut self.task, Gathered::Freely);
        for range in ranges {
            range.addresses(&machine.registers.general, memory.order.core().context(), |address| {
                let access = Access { span: Span::new(address, range.size.into()), writes: range.writes };
                worst = worst.max(match memory.order.gather(access, padded) {
                    Some(true) => Gathered::Freely,
                    Some(false) => Gathered::FromOthers,
                    None => Gathered::Contended,
                });
            });
        }
        worst
    }

    fn repeat_limit(&self) -> (Instructions, bool) {
        (self.task.memory.repeat_limit(&self.task.machine), checks::are_on())
    }

    #[inline(always)]
    fn system_call(&mut self, next: Next) -> bool {
        self.task.rest_if_wanted();
        self.task.call.after_call = next.pc;
        if settings().mode == Mode::Scheduled {
            self.make_call_in_hunt(next);
        } else if self.kernel.take_shortcut(&mut self.task, next).is_some() {
            return self.task.ends_visit();
        } else {
            self.kernel.system_call(&mut self.task, next);
        }
        false
    }

    fn input(&mut self, trap: Trap) -> [u64; 4] {
        let scheduled = self.task.is_serial().then(|| kernel::scheduled_input(&mut self.task, trap)).flatten();
        let values = scheduled.unwrap_or_else(|| inputs::read(trap, &self.task.machine));
        self.task.log(&Entry::Values(values));
        values
    }

    fn marker(&mut self, marker: Marker) {
        let task = &mut self.task;
        let [object, result, caller] = [Gpr::RDI, Gpr::RDX, Gpr::RCX].map(|register| task.machine.get(register));
        task.line().record.calls.note(marker, object, caller);
        if task.is_serial() {
            task.at(Point::Marker { marker, object: GuestAddress(object), caller: GuestAddress(caller), result });
            if marker.phase == Phase::Before {
                turns::count_call(task, clock::LIBRARY_CALL);
            }
        }
    }

    fn cut_short(&mut self) {
        self.task.memory.cut_short(&mut self.task.machine);
    }

    fn fault(&mut self, fault: Fault) {
        // An instruction that the engine carries out, such as `xsave`, may fault while it holds contended locations.
        self.arrive();
        let (inbox, task) = (self.task.inbox(), &mut self.task);
        let fault = task.memory.programs_fault(&mut task.machine, fault, || inbox.fault().address());
        self.kernel.raise(task, fault);
    }
}
