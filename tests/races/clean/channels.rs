// Rust's threads, locks, channels and atomics.
// flags: -g
// without-sanitizer: it needs a nightly compiler
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

fn main() {
    let (sender, receiver) = mpsc::channel();
    let (log, done) = (Arc::new(Mutex::new(Vec::new())), AtomicBool::new(false));
    thread::scope(|scope| {
        for id in 0..2 {
            let (sender, log, done) = (sender.clone(), Arc::clone(&log), &done);
            scope.spawn(move || {
                (0..100).for_each(|item| sender.send(format!("{id} {item}")).unwrap());
                log.lock().unwrap().push(id);
                done.store(true, Ordering::Release);
            });
        }
        drop(sender);
        println!("{} {}", done.load(Ordering::Acquire), receiver.iter().map(|text| text.len()).sum::<usize>());
    });
}
