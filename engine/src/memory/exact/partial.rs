//! What an instruction has done before it faulted. Replay never starts that instruction, so it needs the effects.

use ditto_format::layout::PAGE;
use ditto_format::log::{Entry, Span};
use ditto_rewriter::{MAX_INSTRUCTION, PartialStore, is_resumable};

use crate::host::guest;
use crate::machine::Machine;
use crate::mappings::pages;
use crate::memory::order::Orderer;
use crate::vectors::Vectors;

/// The thread still has the rights that the instruction was allowed with, so nobody has seen the bytes yet.
#[cold]
pub fn log_store(machine: &Machine, order: &mut Orderer) {
    let (registers, mut code) = (machine.registers, [0; MAX_INSTRUCTION]);
    let on_page = MAX_INSTRUCTION.min((PAGE - registers.pc % PAGE) as usize);
    let readable =
        [MAX_INSTRUCTION, on_page].into_iter().find(|&length| guest::read(registers.pc, &mut code[..length]));
    let Some(code) = readable.map(|length| &code[..length]) else { return };
    order.log.move_to(machine.position);
    // It may go on without a signal, as when its page had only to be fetched, and then skips the lanes that are done.
    if is_resumable(code) {
        order.log.push(&Entry::Vectors(Vectors::capture(machine).bytes()));
    }
    let Some(store) = PartialStore::of(code, registers.pc) else { return };
    let lanes = Vectors::capture(machine).register(store.indices);
    let mut buffer = alloc::vec![0; store.operand.size.into()];
    store.operand.addresses_with(&registers.general, machine.thread_pointer, &lanes, |address| {
        for page in pages(Span::new(address, store.operand.size.into())) {
            // Storing the same bytes again tells whether the page can be written at all.
            let bytes = &mut buffer[..page.length as usize];
            if guest::read(page.start, bytes) {
                order.store(page.start, bytes);
            }
        }
    });
}
