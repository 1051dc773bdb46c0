// Rust threads, channels, randomly keyed hash maps, a caught panic and a child process.
// varies
// expect-stderr: on purpose
use std::collections::HashSet;
use std::process::Command;
use std::sync::mpsc;
use std::thread;

fn main() {
    let (sender, receiver) = mpsc::sync_channel(2);
    thread::scope(|scope| {
        for id in 0..3 {
            let sender = sender.clone();
            scope.spawn(move || (0..20).for_each(|step| sender.send(id * 20 + step).unwrap()));
        }
        let arrived: Vec<u32> = receiver.iter().take(60).collect();
        let set: HashSet<_> = arrived.iter().collect();
        assert_eq!(set.len(), 60);
        println!("{arrived:?}\n{set:?}");
    });
    assert!(thread::spawn(|| panic!("on purpose")).join().is_err());
    assert_eq!(Command::new("echo").arg("child").output().unwrap().stdout, b"child\n");
}
