//! The names that exchanges and vendors give option contracts.

use jiff::civil::Date;

use super::Right;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Contract<'a> {
    /// As written, in either case.
    pub(crate) root: &'a str,
    pub(crate) expiry: Date,
    pub(crate) right: Right,
    pub(crate) strike: f64,
}

impl<'a> Contract<'a> {
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let text = text.trim();
        Self::occ(text)
            .or_else(|| Self::deribit(text))
            .or_else(|| Self::old_cboe(text))
            .filter(|contract| !contract.root.is_empty())
    }

    /// `SPXW230317C03900000`, read from the right, as a root may end in a digit or be padded.
    fn occ(text: &'a str) -> Option<Self> {
        let (root, terms) = text.split_at_checked(text.len().checked_sub(15)?)?;
        Some(Self {
            root: root.split_once(':').map_or(root, |(_, root)| root).trim_end(),
            expiry: date(terms.get(0..2)?, digits(terms.get(2..4)?)?, terms.get(4..6)?)?,
            right: Right::parse(terms.get(6..7)?)?,
            strike: f64::from(digits(terms.get(7..)?)?) / 1000.0,
        })
    }

    /// `BTC-5MAY23-29000-C`, in which a `d` is a decimal point.
    fn deribit(text: &'a str) -> Option<Self> {
        const MONTHS: [&str; 12] = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];
        let mut parts = text.splitn(4, '-');
        let (root, expiry, strike, right) = (parts.next()?, parts.next()?, parts.next()?, parts.next()?);
        let (day, rest) = expiry.split_at_checked(expiry.len().checked_sub(5)?)?;
        let (month, year) = rest.split_at_checked(3)?;
        let month = (1..).zip(MONTHS).find(|(_, name)| name.eq_ignore_ascii_case(month))?.0;
        let strike = strike.parse().or_else(|_| strike.replace(['d', 'D'], ".").parse()).ok()?;
        Some(Self { root, expiry: date(year, month, day)?, right: Right::parse(right)?, strike })
    }

    /// `11 Jan 1075.00 (SPXW1128A1075-E)`, in which A to L are the calls' months and M to X the puts'.
    fn old_cboe(text: &'a str) -> Option<Self> {
        let (words, code) = text.split_once('(')?;
        let code = code.split(['-', ')']).next()?.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
        let (root, terms) = code.split_at_checked(code.len().checked_sub(5)?)?;
        let letter =
            u32::from(terms.as_bytes()[4].to_ascii_uppercase().checked_sub(b'A').filter(|&letter| letter < 24)?);
        Some(Self {
            root,
            expiry: date(terms.get(0..2)?, letter % 12 + 1, terms.get(2..4)?)?,
            right: if letter < 12 { Right::Call } else { Right::Put },
            strike: words.split_whitespace().next_back()?.replace(',', ".").parse().ok()?,
        })
    }
}

fn digits(text: &str) -> Option<u32> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

fn date(year: &str, month: u32, day: &str) -> Option<Date> {
    Date::new(2000 + i16::try_from(digits(year)?).ok()?, month.try_into().ok()?, digits(day)?.try_into().ok()?).ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn each_vendors_names_are_read_whole() {
        for (text, root, expiry, right, strike) in [
            ("SPXW  260120P06835000", "SPXW", "2026-01-20", Right::Put, 6835.0),
            ("BRK.B 260206C00495000", "BRK.B", "2026-02-06", Right::Call, 495.0),
            ("O:SDS1220204C00003000", "SDS1", "2022-02-04", Right::Call, 3.0),
            ("BTC-5MAY23-29000-C", "BTC", "2023-05-05", Right::Call, 29_000.0),
            ("XRP_USDC-29MAR24-0d625-P", "XRP_USDC", "2024-03-29", Right::Put, 0.625),
            ("13 Dec 3000.00 (SPX1321X3000-E)", "SPX", "2013-12-21", Right::Put, 3000.0),
        ] {
            assert_eq!(Contract::parse(text), Some(Contract { root, expiry: expiry.parse().unwrap(), right, strike }));
        }
        for text in ["", "260120P06835000", "SPX261320P06835000", "SPX260120X06835000", "BTC-PERPETUAL"] {
            assert_eq!(Contract::parse(text), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_mangled_name_gives_a_root_from_itself_or_nothing(
            name in prop::sample::select(vec!["SPXW  260120P06835000", "BTC-5MAY23-29000-C", "13 Dec 3000.00 (SPX1321X3000-E)"]),
            at in 0..18_usize,
            cut in 0..4_usize,
            noise in "[-+:(). 09dXé한]{0,3}",
        ) {
            let text = format!("{}{noise}{}", &name[..at], &name[(at + cut).min(name.len())..]);
            prop_assert!(Contract::parse(&text).is_none_or(|contract| !contract.root.is_empty() && text.contains(contract.root)));
        }
    }
}
