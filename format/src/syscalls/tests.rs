use super::*;

fn futex(operation: u32, time: u64) -> Arguments {
    [0x1000, operation.into(), 0, time, 0, 0]
}

#[test]
fn names_line_up_with_the_kernels_numbers() {
    let ends = [__NR_read, __NR_uretprobe, __NR_pidfd_send_signal, __NR_open_tree_attr];
    assert_eq!(
        ends.map(|end| name(end.into())),
        ["read", "uretprobe", "pidfd_send_signal", "open_tree_attr"].map(Some)
    );
    assert_eq!([__NR_uretprobe as u64 + 1, NUMBERS as u64, u64::MAX].map(name), [None; 3]);
}

#[test]
fn a_futex_call_waits_according_to_its_command() {
    let of = |operation: u32| waiting(__NR_futex, operation.into());
    assert_eq!(of(FUTEX_WAIT_BITSET | FUTEX_PRIVATE_FLAG | FUTEX_CLOCK_REALTIME), Waiting::Always);
    assert_eq!(of(FUTEX_WAKE_PRIVATE), Waiting::Incidentally);
    assert!(is_futex_wake(__NR_futex, FUTEX_WAKE_PRIVATE.into()) && !is_futex_wake(__NR_read, FUTEX_WAKE.into()));
    assert_eq!(waiting(__NR_read, FUTEX_WAIT.into()), Waiting::Maybe);
    assert!(blocks(__NR_write) && !blocks(__NR_getpid) && !blocks(u32::MAX));
}

#[test]
fn only_a_call_that_blocks_has_a_deadline() {
    let timed = (0..NUMBERS as u32).filter(|&number| deadline(number, &[0; 6]).is_some());
    assert_eq!(timed.inspect(|&number| assert!(blocks(number), "{:?}", name(number.into()))).count(), 15);
}

#[test]
fn flags_choose_the_clock() {
    let clock = |number, arguments| deadline(number, &arguments).map(|deadline| deadline.clock.map(|id| id as u32));
    assert_eq!(clock(__NR_futex, futex(FUTEX_WAIT_PRIVATE, 8)), Some(None));
    assert_eq!(clock(__NR_futex, futex(FUTEX_WAIT_BITSET, 8)), Some(Some(CLOCK_MONOTONIC)));
    assert_eq!(clock(__NR_futex, futex(FUTEX_WAIT_BITSET | FUTEX_CLOCK_REALTIME, 8)), Some(Some(CLOCK_REALTIME)));
    assert_eq!(clock(__NR_futex, futex(FUTEX_LOCK_PI, 8)), Some(Some(CLOCK_REALTIME)));
    assert_eq!(clock(__NR_futex, futex(FUTEX_CMP_REQUEUE, 8)), None);
    let sleep = |flags: u32| clock(__NR_clock_nanosleep, [CLOCK_BOOTTIME.into(), flags.into(), 8, 0, 0, 0]);
    assert_eq!((sleep(0), sleep(TIMER_ABSTIME)), (Some(None), Some(Some(CLOCK_BOOTTIME))));
}

#[test]
fn a_call_times_out_only_if_it_waits_for_something_for_a_while() {
    let poll = |milliseconds: i32| can_time_out(__NR_poll, &[8, 1, u64::from(milliseconds as u32), 0, 0, 0]);
    assert_eq!([-1, 0, 1].map(poll), [false, false, true]);
    assert_eq!([0, 8].map(|time| can_time_out(__NR_futex, &futex(FUTEX_WAIT, time))), [false, true]);
    assert_eq!([0, 8].map(|time| can_time_out(__NR_select, &[1, 8, 8, 8, time, 8])), [false, true]);
    assert!(!can_time_out(__NR_nanosleep, &[8; 6]) && !can_time_out(__NR_read, &[8; 6]));
}
