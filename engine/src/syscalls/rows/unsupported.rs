//! Calls that fail with `ENOSYS`. They are here only for their names.

use crate::syscalls::Row;

macro_rules! names {
    ($($number:ident)*) => { &[$(row!($number)),*] };
}

/// Each reason as `docs/system-calls.md` gives it, and the calls that it keeps out.
pub(in crate::syscalls) const UNSUPPORTED: &[(&str, &[Row])] = &[
    (
        "Changes memory outside the call, or in another process",
        names!(
            __NR_io_uring_setup __NR_io_uring_enter __NR_io_uring_register __NR_io_setup __NR_io_destroy __NR_io_submit
            __NR_io_cancel __NR_io_getevents __NR_io_pgetevents __NR_userfaultfd __NR_perf_event_open __NR_bpf
            __NR_process_vm_writev __NR_process_madvise __NR_remap_file_pages __NR_restart_syscall
        ),
    ),
    (
        "Would get in the way of the engine or the tracer",
        names!(
            __NR_ptrace __NR_seccomp __NR_modify_ldt __NR_set_thread_area __NR_get_thread_area __NR_pkey_alloc
            __NR_pkey_free __NR_pkey_mprotect __NR_map_shadow_stack __NR_mseal __NR_memfd_secret __NR_uretprobe
            __NR_iopl __NR_ioperm __NR_futex_waitv __NR_futex_wait __NR_futex_wake __NR_futex_requeue
        ),
    ),
    (
        "Administers the machine",
        names!(
            __NR_reboot __NR_kexec_load __NR_kexec_file_load __NR_init_module __NR_finit_module __NR_delete_module
            __NR_swapon __NR_swapoff __NR_acct __NR_quotactl __NR_quotactl_fd __NR_lsm_get_self_attr
            __NR_lsm_set_self_attr __NR_lsm_list_modules
        ),
    ),
    (
        "Obsolete, or never implemented",
        names!(
            __NR_uselib __NR_ustat __NR_sysfs __NR__sysctl __NR_create_module __NR_get_kernel_syms __NR_query_module
            __NR_nfsservctl __NR_getpmsg __NR_putpmsg __NR_afs_syscall __NR_tuxcall __NR_security __NR_vserver
            __NR_lookup_dcookie __NR_epoll_ctl_old __NR_epoll_wait_old
        ),
    ),
];
