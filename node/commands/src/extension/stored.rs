//! The two things that stored forms are made of: little-endian 64-bit words, and byte strings with
//! their length in a word in front.

#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn word(&mut self, word: u64) -> &mut Self {
        self.0.extend_from_slice(&word.to_le_bytes());
        self
    }

    pub fn float(&mut self, value: f64) -> &mut Self {
        self.word(value.to_bits())
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.word(bytes.len() as u64).0.extend_from_slice(bytes);
        self
    }
}

/// Every method gives `None` where the input is cut short or out of range.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn word(&mut self) -> Option<u64> {
        let (word, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u64::from_le_bytes(*word))
    }

    /// A word that also fits an `i64`.
    pub fn natural(&mut self) -> Option<i64> {
        self.word()?.try_into().ok()
    }

    pub fn flag(&mut self) -> Option<bool> {
        self.word().filter(|word| *word <= 1).map(|word| word == 1)
    }

    pub fn float(&mut self) -> Option<f64> {
        self.word().map(f64::from_bits)
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = usize::try_from(self.word()?).ok()?;
        self.0.split_off(..len)
    }

    /// A count and then that many items. Room is taken per item read, never from the count.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.word()?).map(|_| item(self)).collect()
    }

    pub fn finish(&self) -> Option<()> {
        self.0.is_empty().then_some(())
    }
}
