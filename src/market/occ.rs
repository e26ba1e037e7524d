//! OCC option symbols, such as `SPXW230317C03900000`.

use jiff::civil::Date;

use super::{Right, Symbol};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct OccSymbol {
    pub(crate) root: Symbol,
    pub(crate) expiry: Date,
    pub(crate) right: Right,
    pub(crate) strike: f64,
}

impl OccSymbol {
    /// Reads from the right, as a root may end in a digit or be padded with spaces.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let (root, terms) = text.split_at_checked(text.len().checked_sub(15)?)?;
        let number = |range: std::ops::Range<usize>| {
            terms.get(range).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))?.parse::<u32>().ok()
        };
        let right = match terms.get(6..7)? {
            "C" | "c" => Right::Call,
            "P" | "p" => Right::Put,
            _ => return None,
        };
        Some(Self {
            root: root.trim_end().to_ascii_uppercase().parse().ok()?,
            expiry: Date::new(2000 + number(0..2)? as i16, number(2..4)? as i8, number(4..6)? as i8).ok()?,
            right,
            strike: f64::from(number(7..15)?) / 1000.0,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padded_dotted_and_numbered_roots_are_read_whole() {
        for (text, root, strike) in [
            ("SPXW  260120P06835000", "SPXW", 6835.0),
            ("BRK.B 260206C00495000", "BRK.B", 495.0),
            ("SDS1220204C00003500", "SDS1", 3.5),
        ] {
            let symbol = OccSymbol::parse(text).unwrap();
            assert_eq!((symbol.root.as_str(), symbol.strike), (root, strike));
        }
        for text in ["", "260120P06835000", "SPX261320P06835000", "SPX260120X06835000", "SPX26012éP0683500"] {
            assert_eq!(OccSymbol::parse(text), None, "{text}");
        }
    }
}
