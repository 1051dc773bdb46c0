//! Gets to a forked process, by turning into it where its parent forks.

use alloc::vec::Vec;

use ditto_format::ThreadId;
use ditto_format::log::{Child, Entry, Span};
use ditto_format::shared::debug::Stop;
use linux_raw_sys::general as linux;

use super::Debugger;
use super::schedule::Schedule;

#[derive(Default)]
pub struct Forks {
    /// The first threads of the processes that are yet to be followed, the next one last.
    pub lineage: Vec<ThreadId>,
    /// The program's advice for its children. The kernel must not know of it, since snapshots are children too.
    withheld: Vec<Span>,
    wiped: Vec<Span>,
}

fn subtract(spans: &mut Vec<Span>, hole: Span) {
    let rests = |span: &Span| [(span.start, span.end().min(hole.start)), (span.start.max(hole.end()), span.end())];
    let rests = spans.iter().flat_map(rests).filter(|(start, end)| start < end);
    *spans = rests.map(|(start, end)| Span::between(start, end)).collect();
}

impl Forks {
    pub fn is_followed(&self, child: ThreadId) -> bool {
        self.lineage.last() == Some(&child)
    }

    /// Takes note of a change of mappings. Returns whether nothing else is to come of it.
    pub fn intercept(&mut self, entry: Entry) -> bool {
        match entry {
            Entry::Advise { span, advice } => match advice.into() {
                linux::MADV_DONTFORK => self.withheld.push(span),
                linux::MADV_DOFORK => subtract(&mut self.withheld, span),
                linux::MADV_WIPEONFORK => self.wiped.push(span),
                linux::MADV_KEEPONFORK => subtract(&mut self.wiped, span),
                _ => return false,
            },
            Entry::Map { span, .. } | Entry::Unmap(span) => {
                [&mut self.withheld, &mut self.wiped].into_iter().for_each(|spans| subtract(spans, span));
                return false;
            }
            Entry::Remap { from, to, keep } => {
                for spans in [&mut self.withheld, &mut self.wiped] {
                    let is_advised = spans.iter().any(|span| span.range().contains(&from.start));
                    [to].into_iter().chain((!keep).then_some(from)).for_each(|span| subtract(spans, span));
                    spans.extend(is_advised.then_some(to));
                }
                return false;
            }
            _ => return false,
        }
        true
    }
}

impl Debugger {
    /// Leaves every thread behind but the child that the current one forks. Moments count from here.
    pub(super) fn become_child(&mut self, child: Child) {
        let Some(thread) = self.conceive(child) else { return };
        for span in self.forks.wiped.clone() {
            self.change_memory(Entry::Advise { span, advice: linux::MADV_DONTNEED as u8 });
        }
        for span in self.forks.withheld.clone() {
            self.change_memory(Entry::Unmap(span));
        }
        (self.threads, self.schedule, self.now) = (Vec::from([thread]), Schedule::default(), 0);
        self.load(0);
        self.forks.lineage.pop();
        if self.forks.lineage.is_empty() {
            self.halt = Some(Stop::Arrived);
        }
    }
}
