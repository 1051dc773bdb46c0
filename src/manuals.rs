//! `ditto manuals`, the hidden subcommand through which the packages get their man pages and shell completions.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Args, Command, CommandFactory};
use clap_complete::{Generator, Shell};
use clap_mangen::Man;

use crate::error::Error;

/// Write man pages and shell completions
#[derive(Args)]
pub struct Arguments {
    /// A folder laid out like /usr/share
    folder: PathBuf,
}

pub fn run(arguments: &Arguments) -> Result<u8, Error> {
    write(&arguments.folder).map_err(|source| Error::Manuals { folder: arguments.folder.clone(), source })?;
    Ok(0)
}

fn write(folder: &Path) -> io::Result<()> {
    let command = public_command();
    for page in [&command].into_iter().chain(command.get_subcommands()) {
        write_page(page, &folder.join("man/man1"))?;
    }
    for (shell, path) in [
        (Shell::Bash, "bash-completion/completions/ditto"),
        (Shell::Fish, "fish/vendor_completions.d/ditto.fish"),
        (Shell::Zsh, "zsh/vendor-completions/_ditto"),
    ] {
        shell.try_generate(&command, &mut create(&folder.join(path))?)?;
    }
    Ok(())
}

/// Completions would offer a hidden subcommand too, so the command is put together again without it.
fn public_command() -> Command {
    let whole = crate::Arguments::command();
    let mut command = Command::new("ditto")
        .bin_name("ditto")
        .version(env!("CARGO_PKG_VERSION"))
        .about(whole.get_about().cloned().unwrap_or_default())
        .after_help(crate::AFTER_HELP)
        .subcommands(whole.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()).cloned())
        .subcommand_required(true)
        .disable_help_subcommand(true);
    command.build();
    command
}

/// The text after the help becomes sections of its own: each of its paragraphs is a heading above a table, or a note.
fn write_page(command: &Command, folder: &Path) -> io::Result<()> {
    let manual = Man::new(command.clone().after_help(None)).source(concat!("ditto ", env!("CARGO_PKG_VERSION")));
    let mut file = create(&folder.join(manual.get_filename()))?;
    manual.render(&mut file)?;
    let after_help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    for paragraph in after_help.split_terminator("\n\n") {
        let escape = |text: &str| text.replace('\\', r"\e").replace('-', r"\-");
        match paragraph.split_once(":\n") {
            Some((title, table)) => writeln!(file, ".SH {}\n.nf\n{}\n.fi", title.to_uppercase(), escape(table))?,
            None => writeln!(file, ".SH NOTES\n{}", escape(paragraph))?,
        }
    }
    Ok(())
}

fn create(path: &Path) -> io::Result<File> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    File::create(path)
}
