//! What an instruction has stored before it faulted. Replay never starts that instruction, so it needs the bytes.

use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use ditto_rewriter::{MAX_INSTRUCTION, PartialStore};

use super::Recorder;
use super::copy::pages;
use crate::host::guest;
use crate::vectors::Vectors;

impl Recorder {
    /// The thread still has the rights that the instruction was allowed with, so nobody has seen the bytes yet.
    #[cold]
    pub(super) fn log_partial_store(&mut self) {
        let (registers, mut code) = (self.machine.registers, [0; MAX_INSTRUCTION]);
        let on_page = MAX_INSTRUCTION.min((PAGE - registers.pc % PAGE) as usize);
        let readable =
            [MAX_INSTRUCTION, on_page].into_iter().find(|&length| guest::read(registers.pc, &mut code[..length]));
        let Some(store) = readable.and_then(|length| PartialStore::of(&code[..length], registers.pc)) else { return };

        self.order.log.move_to(self.machine.position);
        let lanes = Vectors::capture(&self.machine).register(store.indices);
        let mut buffer = alloc::vec![0; store.operand.size.into()];
        store.operand.addresses_with(&registers.general, self.machine.thread_pointer, &lanes, |address| {
            for page in pages(Span::new(address, store.operand.size.into())) {
                // Storing the same bytes again tells whether the page can be written at all.
                let bytes = &mut buffer[..page.length as usize];
                if guest::read(page.start, bytes) {
                    self.store(page.start, bytes);
                }
            }
        });
    }
}
