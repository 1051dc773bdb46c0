//! `ditto timeline`.

mod html;
mod perfetto;

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};
use ditto_tracer::report::escaped;
use ditto_tracer::timeline::{self, Lane, Timeline};
use ditto_tracer::trace::Trace;
use ditto_tracer::{StartAt, races};

use crate::error::Error;
use crate::{destination, output};

const AFTER_HELP: &str = "\
Examples:
  ditto timeline                         Write timeline.html
  ditto timeline check.dt -o check.html
  ditto timeline -o run.json             For Perfetto

The page is one file, and needs no network. It holds the program's output and
lines of its source.

Exit status:
  0     The file is written
  125   ditto could not go on: bad trace, divergence, bad usage. A truncated
        trace is still drawn up to its end";

/// Draw what the threads did, as an HTML page or for Perfetto
#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The trace to draw
    #[arg(default_value = crate::DEFAULT_TRACE, value_hint = ValueHint::FilePath)]
    trace: PathBuf,
    /// The file to write; a name that ends in .json gets the trace-event format
    #[arg(short, long, value_name = "FILE", default_value = "timeline.html", value_hint = ValueHint::FilePath)]
    output: PathBuf,
    /// Do not look for data races, which takes most of the time
    #[arg(long)]
    no_races: bool,
}

pub fn run(arguments: &Arguments) -> Result<u8, Error> {
    let trace = Trace::open(&arguments.trace)?;
    let path = destination::resolve(&arguments.output, &trace.header().command, "html")?;
    destination::check(&path)?;
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    if identity(&path).is_some_and(|file| Some(file) == identity(&arguments.trace)) {
        return Err(Error::writing(&path)(io::Error::other("it is the trace itself; choose another name with -o")));
    }
    let races = match arguments.no_races {
        true => {
            // Looking for races says this too.
            if let first @ 1.. = StartAt::Oldest.resolve(&trace)? {
                output::message(&format_args!("the trace starts at checkpoint {first}"));
            }
            Vec::new()
        }
        false => races::find(&arguments.trace, &races::Options::default())?.races,
    };
    let (timeline, cut_short) = timeline::draw(&arguments.trace, &races)?;
    let is_json = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
    replace(&path, |file| match is_json {
        true => perfetto::write(&timeline, file),
        false => html::write(&timeline, &arguments.trace, file),
    })
    .map_err(Error::writing(&path))?;
    output::message(&format_args!(
        "wrote {}: {}, {}, {}",
        output::quote(&path),
        output::count(timeline.lanes.len(), "thread"),
        output::count(timeline.events.len() + timeline.arrows.len(), "event"),
        if arguments.no_races { "races left out".into() } else { output::count(races.len(), "race") },
    ));
    cut_short.map_or(Ok(0), |error| Err(error.into()))
}

/// A regular file keeps what it held unless the new one is whole.
fn replace(path: &Path, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let fill = |file: &File| {
        let mut file = BufWriter::new(file);
        write(&mut file).and_then(|()| file.flush())
    };
    if fs::symlink_metadata(path).is_ok_and(|file| !file.is_file()) {
        return fill(&File::create(path)?);
    }
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let draft = tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    fill(draft.as_file())?;
    draft.persist(path).map(drop).map_err(|failure| failure.error)
}

fn command_line(timeline: &Timeline) -> String {
    timeline.command.iter().map(output::quote).collect::<Vec<_>>().join(" ")
}

fn program_name(lane: &Lane) -> String {
    escaped(lane.program.rsplit('/').next().unwrap_or_default())
}

/// As `escaped`, but lines and tabs stay.
fn legible(text: &str) -> String {
    let line = |line: &str| line.split('\t').map(escaped).collect::<Vec<_>>().join("\t");
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}
