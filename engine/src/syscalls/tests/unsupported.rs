//! Calls that have no row, and so fail with `ENOSYS`.

/// Each reason as `docs/system-calls.md` gives it, and the calls that it keeps out.
pub const UNSUPPORTED: &[(&str, &str)] = &[
    (
        "Changes memory outside the call, or in another process",
        "io_uring_setup io_uring_enter io_uring_register io_setup io_destroy io_submit io_cancel io_getevents
         io_pgetevents userfaultfd perf_event_open bpf process_madvise remap_file_pages
         restart_syscall",
    ),
    (
        "Would get in the way of the engine or the tracer",
        "modify_ldt set_thread_area get_thread_area pkey_alloc pkey_free pkey_mprotect
         map_shadow_stack mseal memfd_secret uretprobe iopl ioperm futex_waitv futex_wait futex_wake futex_requeue",
    ),
    (
        "Administers the machine",
        "reboot kexec_load kexec_file_load init_module finit_module delete_module swapon swapoff acct quotactl
         quotactl_fd lsm_get_self_attr lsm_set_self_attr lsm_list_modules",
    ),
    (
        "Obsolete, or never implemented",
        "uselib ustat sysfs _sysctl create_module get_kernel_syms query_module nfsservctl getpmsg putpmsg afs_syscall
         tuxcall security vserver lookup_dcookie epoll_ctl_old epoll_wait_old",
    ),
];
