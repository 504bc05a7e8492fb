//! The shape of an erasure code.

use std::fmt;
use std::str::FromStr;

/// Reed-Solomon over bytes has 256 distinct rows.
const MAX_WIDTH: usize = 256;

/// `k` data blocks and `m` parity blocks: any `k` of them give back the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Code {
    k: usize,
    m: usize,
}

impl Code {
    pub fn new(k: usize, m: usize) -> Result<Self, String> {
        if k == 0 || k.saturating_add(m) > MAX_WIDTH {
            return Err(format!(
                "code {k}+{m} needs at least 1 data block and at most {MAX_WIDTH} blocks in all"
            ));
        }
        Ok(Self { k, m })
    }

    pub fn k(self) -> usize {
        self.k
    }

    pub fn m(self) -> usize {
        self.m
    }

    /// Blocks in a stripe.
    pub fn width(self) -> usize {
        self.k + self.m
    }

    /// What a perfectly even stripe would store for `size` bytes.
    pub fn ideal_bytes(self, size: u64) -> f64 {
        size as f64 * self.width() as f64 / self.k as f64
    }
}

impl FromStr for Code {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers = text
            .split_once('+')
            .and_then(|(k, m)| Some((k.trim().parse().ok()?, m.trim().parse().ok()?)));
        let (k, m) = numbers.ok_or_else(|| format!("a code looks like 6+3, not {text:?}"))?;
        Self::new(k, m)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.k, self.m)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_only_possible_codes() {
        for good in ["6+3", "1+0", "1+2", "250+6"] {
            assert_eq!(good.parse::<Code>().unwrap().to_string(), good);
        }
        for bad in ["", "6", "0+3", "250+7", "6+-1", "a+b", "18446744073709551615+1"] {
            assert!(bad.parse::<Code>().is_err(), "{bad}");
        }
    }
}
