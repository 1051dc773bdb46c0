//! The commands after `monitor`.

use std::fs;

use ditto_format::shared::debug::NEVER;
use gdbstub::outputln;
use gdbstub::target::ext::monitor_cmd::{ConsoleOutput, MonitorCmd};

use super::target::Target;
use crate::error::{Attempt, Error};

const HELP: &str = "\
monitor when               Name the present moment
monitor goto MOMENT        Go to a moment, or to `start` or `end`
monitor end-call           Throw away what called functions have changed";

const WITHOUT_HOOKS: &str = "gdb does not know yet: `disconnect`, and connect again.";

impl MonitorCmd for Target<'_> {
    fn handle_monitor_cmd(&mut self, command: &[u8], mut out: ConsoleOutput) -> Result<(), Error> {
        let command = String::from_utf8_lossy(command);
        let mut destination = None;
        match command.split_whitespace().collect::<Vec<_>>()[..] {
            ["when"] => outputln!(out, "moment {}", self.session.navigator.here.moment),
            ["goto", "start"] => destination = Some(0),
            ["goto", "end"] => destination = Some(NEVER),
            ["goto", moment] | ["goto", "moment", moment] => match moment.parse() {
                Ok(moment) => destination = Some(moment),
                Err(_) => outputln!(out, "`{moment}` is no moment; `monitor when` gives one"),
            },
            ["end-call"] => _ = self.session.settle_calls()?,
            [] | ["help"] => outputln!(out, "{HELP}"),
            _ => outputln!(out, "`monitor {command}` is not one of these:\n{HELP}"),
        }
        if let Some(moment) = destination {
            self.stopped = self.session.jump(moment)?;
            let reached = self.session.navigator.here.moment;
            let shortfall = if moment == reached || moment == NEVER { "" } else { ", where the replay has stopped" };
            outputln!(out, "moment {reached}{shortfall}");
        }
        match &self.after_monitor {
            // Only a new connection makes gdb forget all it knew: registers, threads, libraries and watched values.
            Some(script) => {
                let reconnect = format!("disconnect\ntarget remote {}\n", script.with_file_name("socket").display());
                fs::write(script, if destination.is_some() { &reconnect } else { "" }).to("write commands for gdb")?;
            }
            None if destination.is_some() => outputln!(out, "{WITHOUT_HOOKS}"),
            None => {}
        }
        Ok(())
    }
}
