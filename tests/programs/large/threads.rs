//! Tests that the standard harness runs on several threads, and that start more.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Barrier, Condvar, Mutex, mpsc};
use std::thread;

#[test]
fn a_channel_loses_nothing() {
    let (sender, receiver) = mpsc::sync_channel(4);
    for _ in 0..4 {
        let sender = sender.clone();
        thread::spawn(move || (0..10_000_u64).try_for_each(|number| sender.send(number)));
    }
    drop(sender);
    assert_eq!(receiver.iter().sum::<u64>(), 4 * 49_995_000);
}

#[test]
fn threads_take_turns() {
    let (turn, changed, racy, start) = (Mutex::new(0), Condvar::new(), AtomicU64::new(0), Barrier::new(3));
    let play = |id| {
        start.wait();
        (0..100_000).for_each(|_| racy.store(racy.load(Relaxed) + 1, Relaxed));
        for _ in 0..500 {
            *changed.wait_while(turn.lock().unwrap(), |turn| *turn % 3 != id).unwrap() += 1;
            changed.notify_all();
        }
    };
    thread::scope(|scope| (0..3).for_each(|id| _ = scope.spawn(move || play(id))));
    println!("{racy:?}");
    assert_eq!(turn.into_inner().unwrap(), 1500);
}

#[test]
fn a_panic_poisons_the_lock() {
    let lock = Mutex::new(());
    thread::scope(|scope| assert!(scope.spawn(|| panic!("holding {:?}", lock.lock())).join().is_err()));
    assert!(lock.is_poisoned());
}
