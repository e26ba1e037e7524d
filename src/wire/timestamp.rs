//! `google.protobuf.Timestamp`, with its JSON form.

use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};

/// An instant, as seconds and nanoseconds since 1970.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
pub struct Timestamp {
    /// Whole seconds.
    #[prost(int64, tag = "1")]
    pub seconds: i64,
    /// From 0 to 999,999,999.
    #[prost(int32, tag = "2")]
    pub nanos: i32,
}

impl Timestamp {
    /// The instant, unless the numbers are out of range.
    pub fn instant(self) -> Option<jiff::Timestamp> {
        jiff::Timestamp::new(self.seconds, self.nanos).ok().filter(|_| self.nanos >= 0)
    }
}

impl From<jiff::Timestamp> for Timestamp {
    fn from(time: jiff::Timestamp) -> Self {
        // Before 1970 jiff's fraction is negative, and protobuf's never is.
        let borrow = time.subsec_nanosecond() < 0;
        Self {
            seconds: time.as_second() - i64::from(borrow),
            nanos: time.subsec_nanosecond() + i32::from(borrow) * 1_000_000_000,
        }
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.instant().ok_or_else(|| ser::Error::custom("timestamp out of range"))?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        jiff::Timestamp::deserialize(deserializer).map(Self::from)
    }
}
