//! The stack that the kernel builds for a new program, and the changes that recording needs there.

use ditto_format::layout::PAGE;

/// From the stack pointer to the top: argument count, argument and environment pointers, auxiliary vector, strings.
pub struct StartStack {
    pub pointer: u64,
    pub bytes: Vec<u8>,
}

/// The words at the bottom of the stack, taken apart.
pub struct Tables<'a> {
    stack: &'a StartStack,
    arguments: Vec<u64>,
    environment: Vec<Variable>,
    auxiliary: Vec<[u64; 2]>,
    /// How many bytes they took.
    size: usize,
    /// What makes the stack the same in every run, if it has to be.
    seed: Option<u64>,
}

enum Variable {
    Original(u64),
    New(Vec<u8>),
}

impl StartStack {
    pub fn tables(&self) -> Tables<'_> {
        let mut words = self.bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).skip(1);
        let mut list = || words.by_ref().take_while(|&word| word != 0).collect::<Vec<_>>();
        let (arguments, environment) = (list(), list());
        let pairs = std::iter::from_fn(|| Some([words.next()?, words.next()?]));
        let auxiliary: Vec<_> = pairs.take_while(|&[key, _]| key != libc::AT_NULL).collect();
        let size = 8 * (arguments.len() + environment.len() + 2 * auxiliary.len() + 5);
        Tables {
            stack: self,
            arguments,
            environment: environment.into_iter().map(Variable::Original).collect(),
            auxiliary,
            size,
            seed: None,
        }
    }

    fn string(&self, address: u64) -> &[u8] {
        let rest = self.bytes.get(address.wrapping_sub(self.pointer) as usize..).unwrap_or_default();
        rest.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl Tables<'_> {
    /// Announces the vDSO at `address`, or none, and returns where the kernel's is.
    pub fn replace_vdso(&mut self, address: Option<u64>) -> Option<u64> {
        let entry = self.auxiliary.iter_mut().find(|[key, _]| *key == libc::AT_SYSINFO_EHDR)?;
        Some(
            std::mem::replace(entry, address.map_or([libc::AT_IGNORE, 0], |address| [libc::AT_SYSINFO_EHDR, address]))
                [1],
        )
    }

    /// Where the program starts once its loader is done.
    pub fn entry(&self) -> Option<u64> {
        self.auxiliary.iter().find(|[key, _]| *key == libc::AT_ENTRY).map(|&[_, entry]| entry)
    }

    /// Takes chance out of the stack: its place within a page, and the random bytes on it.
    pub fn fix(&mut self, seed: u64) {
        self.seed = Some(seed);
    }

    pub fn add(&mut self, name: &str, value: &str) {
        self.environment.push(Variable::New(format!("{name}={value}").into_bytes()));
    }

    /// Appends to a list that colons separate, and says whether the variable was there before.
    pub fn append(&mut self, name: &str, element: &str) -> bool {
        let prefix = format!("{name}=");
        let mut found = false;
        for variable in &mut self.environment {
            if let Variable::Original(address) = *variable
                && self.stack.string(address).starts_with(prefix.as_bytes())
            {
                *variable = Variable::New([self.stack.string(address), b":", element.as_bytes()].concat());
                found = true;
            }
        }
        if !found {
            self.add(name, element);
        }
        found
    }

    /// The stack with these tables. It grows downwards, so every string stays where it is.
    pub fn rebuild(self) -> StartStack {
        let new_length = |variable: &Variable| if let Variable::New(text) = variable { text.len() + 1 } else { 0 };
        let strings_size: usize = self.environment.iter().map(new_length).sum();
        let rest_at = self.stack.pointer + self.size as u64;
        let strings_at = (rest_at - strings_size as u64) & if self.seed.is_some() { !(PAGE - 1) } else { !0 };
        let random_at = self.auxiliary.iter().find(|[key, _]| *key == libc::AT_RANDOM).map(|&[_, address]| address);
        let mut strings = Vec::new();
        let environment = self.environment.into_iter().map(|variable| match variable {
            Variable::Original(address) => address,
            Variable::New(text) => {
                let address = strings_at + strings.len() as u64;
                strings.extend(text.into_iter().chain([0]));
                address
            }
        });
        let words =
            [self.arguments.len() as u64].into_iter().chain(self.arguments).chain([0]).chain(environment).chain([0]);
        let mut bytes: Vec<u8> =
            words.chain(self.auxiliary.into_iter().flatten()).chain([0, 0]).flat_map(u64::to_le_bytes).collect();
        let pointer = (strings_at - bytes.len() as u64) & !15;
        bytes.resize((strings_at - pointer) as usize, 0);
        bytes.extend(strings);
        bytes.resize((rest_at - pointer) as usize, 0);
        bytes.extend(&self.stack.bytes[self.size..]);
        if let Some((seed, address)) = self.seed.zip(random_at) {
            let random = bytes.get_mut(address.wrapping_sub(pointer) as usize..).and_then(|rest| rest.get_mut(..16));
            fastrand::Rng::with_seed(seed).fill(random.unwrap_or_default());
        }
        StartStack { pointer, bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rebuilt_stack_keeps_its_top_and_has_the_new_variables() {
        let words = [1, 0x1048, 0, 0x104c, 0, libc::AT_SYSINFO_EHDR, 0x7000, 0, 0];
        let bytes = words.into_iter().flat_map(u64::to_le_bytes).chain(*b"app\0LIST=a\0\0").collect();
        let stack = StartStack { pointer: 0x1000, bytes };
        let mut tables = stack.tables();
        assert_eq!(tables.replace_vdso(Some(0x5000)), Some(0x7000));
        assert!(tables.append("LIST", "b") && !tables.append("OTHER", "c"));

        let rebuilt = tables.rebuild();
        assert_eq!(rebuilt.pointer % 16, 0);
        assert_eq!(rebuilt.pointer + rebuilt.bytes.len() as u64, stack.pointer + stack.bytes.len() as u64);
        let mut tables = rebuilt.tables();
        let text = |variable: &Variable| if let Variable::Original(at) = variable { rebuilt.string(*at) } else { b"" };
        assert_eq!(tables.environment.iter().map(text).collect::<Vec<_>>(), [&b"LIST=a:b"[..], b"OTHER=c"]);
        assert_eq!(rebuilt.string(tables.arguments[0]), b"app");
        assert_eq!(tables.replace_vdso(None), Some(0x5000));
    }
}
