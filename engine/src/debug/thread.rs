//! One thread of the program, which is no more than data while another has its turn.

use alloc::boxed::Box;

use ditto_format::ThreadId;
use ditto_format::shared::debug::{Command, Facts, Moment, NEVER, Reply, Signal, ThreadView};

use super::feed::Feed;
use super::mailbox::Connection;
use crate::machine::Machine;
use crate::replay::log::Log;
use crate::replay::thread::ReplayedThread;

pub struct Thread {
    pub replayed: ReplayedThread,
    feed: Feed,
    pub facts: Facts,
    /// The address of the `rep` that it is in the middle of.
    pub repeating: Option<u64>,
    pub last_begun: Moment,
    pub signal: Signal,
    pub name: [u8; 16],
    /// See `interleaving::TAIL`.
    pub is_in_tail: bool,
    /// It has got to its horizon, and stays to be looked at.
    pub is_finished: bool,
}

impl Thread {
    /// A thread whose vector registers are as the processor's are now. `first_piece` is `PRELUDE` or 0.
    pub fn new(id: ThreadId, machine: Machine, first_piece: usize, tracer: &mut Connection) -> Box<Self> {
        let (mut replayed, mut feed) = (ReplayedThread::new(id, machine), Feed::from_piece(first_piece));
        replayed.vectors.save();
        replayed.log.advance(|| feed.next_piece(id, tracer));
        let Command::Facts(facts) = tracer.reply(Reply::WantsFacts(id)) else { unreachable!("the tracer answers") };
        Box::new(Self {
            replayed,
            feed,
            facts,
            repeating: None,
            last_begun: NEVER,
            signal: Signal::default(),
            name: [0; 16],
            is_in_tail: false,
            is_finished: false,
        })
    }

    #[inline]
    pub fn id(&self) -> ThreadId {
        self.replayed.id
    }

    #[inline(never)]
    pub fn read_ahead(&mut self, tracer: &mut Connection) {
        self.replayed.log.advance(|| self.feed.next_piece(self.replayed.id, tracer));
    }

    /// Goes from the end of the prelude to the log.
    pub fn begin_log(&mut self, tracer: &mut Connection) {
        (self.replayed.log, self.feed) = (Log::new(self.id()), Feed::from_piece(0));
        self.replayed.go_to(&tracer.contents().bookmark);
        self.replayed.after_call.take_if(|_| !self.facts.is_resumed);
        self.read_ahead(tracer);
    }

    /// How far its clock has yet to go.
    #[inline]
    pub fn remaining(&self) -> u64 {
        self.facts.horizon.saturating_sub(self.replayed.clock())
    }

    pub fn view(&self) -> ThreadView {
        let Machine { registers, thread_pointer, position, .. } = self.replayed.machine;
        let Self { last_begun, signal, name, .. } = *self;
        ThreadView { thread: self.id(), registers, thread_pointer, position: position.0, last_begun, signal, name }
    }
}
