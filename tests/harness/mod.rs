//! What the end-to-end tests share: building programs, running commands, and comparing a recording with its replays.

mod build;
mod checkpoints;
mod machine;
mod process;
mod recording;

pub use build::{Build, Program, tests_folder};
pub use checkpoints::checkpoint_numbers;
pub use machine::{has_cpu_feature, has_tool, on_one_cpu};
pub use process::{Outcome, Process, command, run};
pub use recording::{Recording, ditto, ditto_path};
