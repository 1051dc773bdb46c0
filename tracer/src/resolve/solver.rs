//! Asks Z3 for the order of a window. The process is started at the first formula, and serves all of them.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use super::ResolveError;
use super::constraints::Problem;

/// The solver's time for one formula, and for all. Without it a window keeps its order, which costs reads by value.
const FORMULA_LIMIT: Duration = Duration::from_secs(2);
const TOTAL_LIMIT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Solver {
    z3: Option<Z3>,
    /// For each formula, the place of each node.
    solutions: HashMap<String, Vec<i64>>,
    spent: Duration,
    unsolved: u64,
}

impl Solver {
    /// The problem's nodes in their best order.
    pub fn order(&mut self, problem: &Problem) -> Result<Vec<usize>, ResolveError> {
        let mut order: Vec<usize> = (0..problem.nodes.len()).collect();
        order.sort_by_key(|&node| problem.nodes[node].guess);
        let Some(formula) = problem.formula() else { return Ok(order) };
        if !self.solutions.contains_key(&formula) && self.spent < TOTAL_LIMIT {
            let z3 = match &mut self.z3 {
                Some(z3) => z3,
                none => none.insert(Z3::start()?),
            };
            let start = Instant::now();
            let places = z3.solve(&formula, order.len()).map_err(ResolveError::Solver)?;
            self.spent += start.elapsed();
            self.solutions.extend(places.map(|places| (formula.clone(), places)));
        }
        match self.solutions.get(&formula) {
            Some(places) => order.sort_by_key(|&node| places[node]),
            None => self.unsolved += 1,
        }
        Ok(order)
    }

    pub fn formulas(&self) -> u64 {
        self.solutions.len() as u64
    }

    pub fn unsolved(&self) -> u64 {
        self.unsolved
    }
}

struct Z3 {
    process: Child,
    /// Unlike a pipe, a socket reports the other side's death as an error and not by a signal.
    socket: BufReader<UnixStream>,
}

impl Z3 {
    fn start() -> Result<Self, ResolveError> {
        let start = || {
            let (ours, theirs) = UnixStream::pair()?;
            // The solver's own limit is not always kept.
            ours.set_read_timeout(Some(TOTAL_LIMIT))?;
            let mut command = Command::new("z3");
            command.args(["-in", "-smt2", &format!("-t:{}", FORMULA_LIMIT.as_millis())]).stderr(Stdio::null());
            let process = command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs)).spawn()?;
            Ok(Self { process, socket: BufReader::new(ours) })
        };
        start().map_err(|error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => ResolveError::NoSolver,
            _ => ResolveError::Solver(error),
        })
    }

    /// The values of the formula's `count` variables, or `None` if time ran out.
    fn solve(&mut self, formula: &str, count: usize) -> io::Result<Option<Vec<i64>>> {
        let values: String = (0..count).map(|node| format!("(eval e{node} :completion true)\n")).collect();
        let query = format!("(push)\n{formula}(check-sat)\n{values}(pop)\n(echo \"end\")\n");
        self.socket.get_mut().write_all(query.as_bytes())?;
        let mut lines = Vec::new();
        loop {
            match (&mut self.socket).lines().next().ok_or_else(|| io::Error::other("it has ended"))?? {
                line if line.trim_matches('"') == "end" => break,
                line => lines.push(line),
            }
        }
        // A negative number is written `(- 1)`.
        let number = |line: &String| line.replace(['(', ')', ' '], "").parse().ok();
        let places = lines.iter().skip(1).map(number).collect::<Option<Vec<i64>>>();
        match lines.first().map_or("", String::as_str) {
            "sat" if places.as_ref().is_some_and(|places| places.len() == count) => Ok(places),
            verdict if ["unknown", "timeout"].contains(&verdict) || verdict.contains("canceled") => Ok(None),
            _ => Err(io::Error::other(format!("it answered {:?}", lines.join(" ")))),
        }
    }
}

impl Drop for Z3 {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
