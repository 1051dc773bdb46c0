//! The system call table.
