//! Follows which descriptors are ditto's own standard output and error, whose content replay repeats.

use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Stream;
use ditto_format::shared::StreamTable;
use linux_raw_sys::general as linux;

use super::relay::Relay;
use super::{Call, Outcome};
use crate::host::lock::Mutex;
use crate::host::tracer::settings;
use crate::host::{guest, sys};
use crate::task::Task;

const CLOSE_RANGE_CLOEXEC: u64 = 4;

#[derive(Default)]
pub struct Streams {
    descriptors: Mutex<Vec<(u32, Stream)>>,
    /// A bit for each of them modulo 64, so that most writes take no lock.
    filter: AtomicU64,
    /// A bit for each low descriptor that has been written to and found to be something else.
    others: [AtomicU64; 16],
}

impl Streams {
    /// Those of `table` that have survived an `exec`.
    pub fn inherited(table: &StreamTable) -> Self {
        let streams = Self::default();
        for row in table.iter().filter(|&&row| row != 0 && sys::is_open(row >> 2)) {
            streams.set(row >> 2, Some(if row & 3 == Stream::Output as u32 { Stream::Output } else { Stream::Error }));
        }
        streams
    }

    pub fn table(&self) -> StreamTable {
        let descriptors = self.descriptors.lock();
        core::array::from_fn(|row| {
            descriptors.get(row).map_or(0, |&(descriptor, stream)| descriptor << 2 | stream as u32)
        })
    }

    pub fn duplicate(&self) -> Self {
        Self {
            descriptors: Mutex::new(self.descriptors.lock().clone()),
            filter: self.filter.load(Relaxed).into(),
            ..Self::default()
        }
    }

    #[inline]
    pub fn get(&self, descriptor: u32) -> Option<Stream> {
        if self.filter.load(Relaxed) >> (descriptor % 64) & 1 == 0 {
            return None;
        }
        self.descriptors.lock().iter().find(|(known, _)| *known == descriptor).map(|&(_, stream)| stream)
    }

    /// The stream that a write to `descriptor` goes to. It may have come by a socket, or by opening the terminal's name.
    #[inline]
    pub fn written_through(&self, descriptor: u32) -> Option<Stream> {
        let (word, bit) = (self.others.get(descriptor as usize / 64), 1 << (descriptor % 64));
        self.get(descriptor).or_else(|| {
            if word.is_some_and(|word| word.load(Relaxed) & bit != 0) {
                return None;
            }
            let file = sys::status(descriptor).map(|file| Some((file.st_dev, file.st_ino)))?;
            let mut streams = settings().stream_files.into_iter().zip([Stream::Output, Stream::Error]);
            let stream = streams.find_map(|(known, stream)| (known == file).then_some(stream));
            if let (Some(word), None) = (word, stream) {
                word.fetch_or(bit, Relaxed);
            }
            stream
        })
    }

    fn forget_others(&self) {
        self.others.iter().filter(|word| word.load(Relaxed) != 0).for_each(|word| word.store(0, Relaxed));
    }

    fn change(&self, change: impl FnOnce(&mut Vec<(u32, Stream)>)) {
        let mut descriptors = self.descriptors.lock();
        change(&mut descriptors);
        descriptors.sort_unstable_by_key(|&(descriptor, _)| descriptor);
        self.filter.store(descriptors.iter().fold(0, |set, (descriptor, _)| set | 1 << (descriptor % 64)), Relaxed);
    }

    fn set(&self, descriptor: u32, stream: Option<Stream>) {
        if stream != self.get(descriptor) {
            self.change(|all| {
                all.retain(|(known, _)| *known != descriptor);
                all.extend(stream.map(|stream| (descriptor, stream)));
            });
        }
    }

    /// A call that opens, copies or closes descriptors.
    pub fn call(&self, task: &mut Task, relay: &mut Relay, call: Call) -> Outcome {
        let Call { number, arguments: [first, second, third, ..], .. } = call;
        let mut buffer = [0; _];
        let path = match number {
            linux::__NR_open | linux::__NR_creat => guest::short_path(first, &mut buffer),
            linux::__NR_openat | linux::__NR_openat2 => guest::short_path(second, &mut buffer),
            _ => None,
        };
        // Once a descriptor is closed another thread may get its number, so it is forgotten before.
        let closed = match number {
            linux::__NR_close => self.get(first as u32).inspect(|_| self.set(first as u32, None)),
            _ => None,
        };
        let outcome = relay.pass_on(task, call);
        if matches!(number, linux::__NR_close | linux::__NR_close_range | linux::__NR_dup2 | linux::__NR_dup3) {
            self.forget_others();
        }
        let result = match outcome {
            Ok(result) if !sys::failed(result) => result as u32,
            Err(_) if closed.is_some() => return outcome.inspect_err(|_| self.set(first as u32, closed)),
            _ => return outcome,
        };
        let duplicates = matches!(second as u32, linux::F_DUPFD | linux::F_DUPFD_CLOEXEC);
        match number {
            linux::__NR_dup | linux::__NR_dup2 | linux::__NR_dup3 => self.set(result, self.get(first as u32)),
            linux::__NR_fcntl if duplicates => self.set(result, self.get(first as u32)),
            linux::__NR_close_range if third & CLOSE_RANGE_CLOEXEC == 0 => {
                self.change(|all| all.retain(|(descriptor, _)| !(first as u32..=second as u32).contains(descriptor)));
            }
            _ if let Some(original) = path.and_then(reopened) => self.set(result, self.get(original)),
            _ => {}
        }
        outcome
    }
}

/// The descriptor that opening `path` opens again.
fn reopened(path: &str) -> Option<u32> {
    match path {
        "/dev/stdout" => Some(1),
        "/dev/stderr" => Some(2),
        _ => path.strip_prefix("/dev/fd/").or(path.strip_prefix("/proc/self/fd/"))?.parse().ok(),
    }
}
