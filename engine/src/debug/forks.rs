//! Gets to a forked process, by turning into it where its parent forks.

use alloc::vec::Vec;

use ditto_format::ThreadId;
use ditto_format::log::{Entry, Span};
use linux_raw_sys::general as linux;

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

    /// What the kernel would have done to the memory of a child.
    pub fn changes_for_child(&self) -> Vec<Entry<'static>> {
        let wiped = self.wiped.iter().map(|&span| Entry::Advise { span, advice: linux::MADV_DONTNEED as u8 });
        wiped.chain(self.withheld.iter().copied().map(Entry::Unmap)).collect()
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
