//! A fit as a `FundingCurve`.

use crate::engine::Fit;
use crate::funding::{BASIS_POINT, Discount, ExpiryFunding, Headline};
use crate::market::CurveTime;
use crate::wire::{count, v1};

pub(super) fn curve(fit: &Fit) -> v1::FundingCurve {
    let reference = fit.reference.as_ref().map(|reference| v1::ReferenceCurve {
        currency: fit.product().currency.to_string(),
        date: reference.date.to_string(),
        time: match reference.curve.time {
            CurveTime::Live(time) => Some(time.into()),
            CurveTime::Daily(_) => None,
        },
        age_business_days: count(reference.age),
    });
    v1::FundingCurve {
        header: None,
        headline: fit.funding.headline.map(headline),
        expiries: fit.funding.expiries.iter().map(expiry).collect(),
        reference,
    }
}

pub(super) fn headline(headline: Headline) -> v1::FundingHeadline {
    v1::FundingHeadline {
        spread_bp: Some(headline.spread.value / BASIS_POINT),
        spread_error_bp: Some(headline.spread.error / BASIS_POINT),
        expiries: count(headline.expiries),
    }
}

fn expiry(expiry: &ExpiryFunding) -> v1::ExpiryFunding {
    let (source, discount_error) = match expiry.discount {
        None => (v1::DiscountSource::Unspecified, None),
        Some(Discount::Own(estimate)) => (v1::DiscountSource::Own, Some(estimate.error)),
        Some(Discount::Pooled(estimate)) => (v1::DiscountSource::Pooled, Some(estimate.error)),
        Some(Discount::Reference(_)) => (v1::DiscountSource::Reference, None),
    };
    v1::ExpiryFunding {
        root: expiry.series.root.to_string(),
        expiry: Some(expiry.series.expiry.into()),
        payment_years: expiry.payment_time.years(),
        forward: expiry.forward.value,
        forward_error: expiry.forward.error,
        discount: expiry.discount.map(Discount::value),
        discount_error,
        discount_source: source.into(),
        rate: expiry.rate.map(|rate| rate.value),
        rate_error: expiry.rate.map(|rate| rate.error),
        reference_rate: expiry.reference_rate,
        spread_bp: expiry.spread().map(|spread| spread.value / BASIS_POINT),
        spread_error_bp: expiry.spread().map(|spread| spread.error / BASIS_POINT),
        strikes: count(expiry.strikes),
        outlier: expiry.outlier,
    }
}
