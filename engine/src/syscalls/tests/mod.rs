//! Holds the table against the running kernel, and against its page in the docs.

mod bad_pointers;
mod docs;
mod files;
mod machine;
mod processes;
mod sockets;
mod unsupported;
mod waiting;
