use std::process::{self, Command};

use libc::*;

use super::machine::{Machine, PAGE, attempt, call, compare};

#[test]
#[expect(clippy::zombie_processes, reason = "the calls under test reap the child")]
fn waiting_for_children() {
    compare(|m| {
        let mut child = Command::new("sleep").arg("1000").spawn().unwrap();
        assert_eq!(call!(m, SYS_wait4, child.id(), m.room(50), WNOHANG, m.room(200)), 0);
        call!(m, SYS_waitid, P_PID, child.id(), m.room(200), WEXITED | WNOHANG, m.room(200));
        child.kill().unwrap();
        let [information, status] = [m.room(200), m.room(50)];
        call!(m, SYS_waitid, P_PID, child.id(), information, WEXITED | WNOWAIT, m.room(200));
        call!(m, SYS_wait4, child.id(), status, 0, m.room(200));
        assert_eq!([m.int(information + 24), m.int(status)], [SIGKILL, SIGKILL]);
        assert_eq!(attempt!(m, SYS_waitid, P_PID, child.id(), m.room(200), WEXITED, 0), -i64::from(ECHILD));
    });
}

#[test]
fn exec_announces_every_string() {
    use crate::syscalls::{Guest, Staging, lookup};

    struct Strings<'a>(&'a mut Machine, Vec<u64>);
    impl Guest for Strings<'_> {
        fn read(&mut self, address: u64, into: &mut [u8]) -> bool {
            self.0.read(address, into)
        }
        fn writable(&mut self, _: u64, _: u64) -> u64 {
            unreachable!("exec writes nothing")
        }
        fn will_read(&mut self, address: u64, length: u64) {
            self.1.extend([address, length]);
        }
        fn will_read_string(&mut self, address: u64) {
            self.1.push(address);
        }
    }

    let m = &mut Machine::staged_only();
    let [arguments, environment] = [m.words(&[101, 102, 0]), m.words(&[103, 0])];
    let mut guest = Strings(m, Vec::new());
    let registers = [100, arguments, environment, 0, 0, 0];
    assert_eq!(Staging::default().prepare(lookup(SYS_execve as u64).unwrap(), registers, &mut guest), Ok(registers));
    assert_eq!(guest.1, [100, 101, 102, arguments, 24, 103, environment, 16]);
}

#[test]
fn facts_about_the_process() {
    const PR_GET_AUXV: i32 = 0x4155_5856;
    compare(|m| {
        for number in [SYS_uname, SYS_sysinfo, SYS_times] {
            let buffer = m.room(500);
            assert!(m.call(number, &[buffer]) >= 0);
        }
        call!(m, SYS_getrusage, RUSAGE_SELF, m.room(200));
        let limit = m.room(50);
        call!(m, SYS_getrlimit, RLIMIT_CORE, limit);
        call!(m, SYS_setrlimit, RLIMIT_CORE, limit);
        call!(m, SYS_prlimit64, 0, RLIMIT_CORE, limit, m.room(50));
        call!(m, SYS_getresuid, m.room(9), m.room(9), m.room(9));
        call!(m, SYS_getresgid, m.room(9), m.room(9), m.room(9));
        call!(m, SYS_getgroups, 0, m.room(9));
        call!(m, SYS_getgroups, 1000, m.room(4000));
        call!(m, SYS_getrandom, m.room(50), 20, 0);
        call!(m, SYS_rt_sigpending, m.room(50), 8);
        call!(m, SYS_mincore, m.end() - 3 * PAGE, 2 * PAGE + 1, m.room(50));
        attempt!(m, SYS_get_mempolicy, m.room(50), m.room(200), 1025, 0, 0);

        let unknown_version = m.ints(&[0, 0]);
        call!(m, SYS_capget, unknown_version, 0);
        assert_eq!(m.int(unknown_version), 0x2008_0522);
        call!(m, SYS_capget, unknown_version, m.room(50));
        call!(m, SYS_capget, m.ints(&[0x1998_0330, 0]), m.end() - 12);

        let name = m.room(50);
        call!(m, SYS_prctl, PR_SET_NAME, m.text("renamed"));
        call!(m, SYS_prctl, PR_GET_NAME, name);
        assert_eq!(m.bytes(name, 8), b"renamed\0");
        for command in [PR_GET_PDEATHSIG, PR_GET_CHILD_SUBREAPER, PR_GET_TSC, PR_GET_TID_ADDRESS] {
            attempt!(m, SYS_prctl, command, m.room(50));
        }
        attempt!(m, SYS_prctl, PR_GET_AUXV, m.room(1000), 1000);
        attempt!(m, SYS_prctl, PR_GET_AUXV, m.room(50), 20);

        let (target, source) = (m.room(50), b"remote");
        let [local, remote] = [m.words(&[target, 50]), m.words(&[source.as_ptr() as u64, 6])];
        attempt!(m, SYS_process_vm_readv, process::id(), local, 1, remote, 1, 0);
    });
}

#[test]
fn scheduling() {
    compare(|m| {
        let cores = m.room(1024);
        let size = call!(m, SYS_sched_getaffinity, 0, 1024, cores);
        call!(m, SYS_sched_setaffinity, 0, size, cores);
        let parameter = m.room(50);
        call!(m, SYS_sched_getparam, 0, parameter);
        call!(m, SYS_sched_setparam, 0, parameter);
        call!(m, SYS_sched_rr_get_interval, 0, m.room(50));
        let attributes = m.room(200);
        call!(m, SYS_sched_getattr, 0, attributes, 100, 0);
        call!(m, SYS_sched_setattr, 0, attributes, 0);
        let too_small = m.ints(&[4]);
        assert_eq!(attempt!(m, SYS_sched_setattr, 0, too_small, 0), -i64::from(E2BIG));
        assert!(m.int(too_small) >= 48);
    });
}

#[test]
fn system_v_ipc() {
    const SHM_INFO: i32 = 14;
    compare(|m| {
        let segment = call!(m, SYS_shmget, IPC_PRIVATE, PAGE, 0o600);
        let queue = call!(m, SYS_msgget, IPC_PRIVATE, 0o600);
        for (number, id, own_info) in [(SYS_shmctl, segment, SHM_INFO), (SYS_msgctl, queue, MSG_INFO)] {
            let status = m.room(200);
            for (command, buffer) in
                [(IPC_STAT, status), (IPC_SET, status), (IPC_INFO, m.room(200)), (own_info, m.room(200))]
            {
                assert!(m.call(number, &[id as u64, command as u64, buffer]) >= 0);
            }
        }
        call!(m, SYS_shmctl, segment, IPC_RMID, 0);

        let received = m.room(100);
        call!(m, SYS_msgsnd, queue, m.words(&[9, u64::from_le_bytes(*b"message!")]), 7, 0);
        assert_eq!(call!(m, SYS_msgrcv, queue, received, 50, 0, 0), 7);
        assert_eq!((m.word(received), &*m.bytes(received + 8, 7)), (9, &b"message"[..]));
        call!(m, SYS_msgsnd, queue, m.words(&[9]), 0, 0);
        call!(m, SYS_msgrcv, queue, m.room(100), 0, 0, 0);
        call!(m, SYS_msgctl, queue, IPC_RMID, 0);

        let (set, values) = (call!(m, SYS_semget, IPC_PRIVATE, 3, 0o600), m.room(50));
        call!(m, SYS_semctl, set, 0, SETALL, m.data(&[1, 0, 2, 0, 3, 0]));
        call!(m, SYS_semop, set, m.data(&[2, 0, 1, 0, 0, 0]), 1);
        call!(m, SYS_semtimedop, set, m.data(&[2, 0, 1, 0, 0, 0]), 1, m.words(&[1, 0]));
        call!(m, SYS_semctl, set, 0, GETALL, values);
        assert_eq!(m.bytes(values, 6), [1, 0, 2, 0, 5, 0]);
        for command in [IPC_STAT, IPC_INFO, SEM_INFO] {
            call!(m, SYS_semctl, set, 0, command, m.room(200));
        }
        call!(m, SYS_semctl, set, 0, IPC_RMID);
    });
}

/// A kernel can be built without these, so they need only agree with the direct calls.
#[test]
fn message_queues() {
    compare(|m| {
        let name = m.text(&format!("ditto-{}", process::id()));
        let queue = attempt!(m, SYS_mq_open, name, O_RDWR | O_CREAT, 0o600, m.words(&[0, 2, 32, 0, 0, 0, 0, 0]));
        attempt!(m, SYS_mq_unlink, name);
        attempt!(m, SYS_mq_timedsend, queue, m.data(b"queued"), 6, 3, m.words(&[0, 0]));
        attempt!(m, SYS_mq_timedreceive, queue, m.room(50), 32, m.room(50), m.words(&[0, 0]));
        attempt!(m, SYS_mq_getsetattr, queue, m.words(&[0; 8]), m.room(100));
        attempt!(m, SYS_close, queue);
    });
}
