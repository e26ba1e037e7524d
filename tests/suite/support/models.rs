//! Models from text, and a set that covers every family.

use skewd::models::{Family, Model};

/// As on the command line: `bs sigma=0.2`.
pub(crate) fn model(text: &str) -> Model {
    try_model(text).unwrap()
}

pub(crate) fn try_model(text: &str) -> Result<Model, skewd::models::ParameterError> {
    let (family, parameters) = text.split_once(' ').unwrap();
    let pairs = parameters.split(' ').map(|pair| pair.split_once('=').unwrap());
    let given: Vec<(&str, f64)> = pairs.map(|(name, value)| (name, value.parse().unwrap())).collect();
    Model::new(family.parse::<Family>()?.parameters(&given)?)
}

pub(crate) const MODELS: [&str; 16] = [
    "bs sigma=0.2",
    "merton sigma=0.12 lambda=0.4 mu=-0.12 delta=0.18",
    "kou sigma=0.16 lambda=1 p=0.4 eta1=10 eta2=5",
    "vg sigma=0.12 nu=0.2 theta=-0.14",
    "nig alpha=15 beta=-5 delta=0.5",
    "nts alpha=0.75 sigma=0.15 k=0.4 eta=6",
    "cgmy c=1 g=5 m=9 y=0.4",
    "cgmy c=0.2 g=4 m=12 y=1",
    "cgmy c=0.02 g=4 m=12 y=1.5",
    "sato alpha=0.5 sigma=0.15 k=0.6 eta=6 gamma=0.55",
    "ats-power alpha=0.5 sigma=0.15 k=0.8 eta=6 beta=1 delta=-0.5",
    "vgsa sigma=0.12 nu=0.1 theta=-0.2 kappa=2 eta=1.3 lambda=1.5",
    "heston v0=0.04 kappa=1.5 theta=0.05 xi=0.7 rho=-0.7",
    "heston v0=0.04 kappa=1.5 theta=0.05 xi=0 rho=-0.7",
    "bates v0=0.04 kappa=2 theta=0.04 xi=0.25 rho=-0.5 lambda=0.2 mu=-0.3 delta=0.2",
    "bns v0=0.02 kappa=1.5 lambda=1.2 jump=0.04 rho=-2.5",
];

/// Those, and ATS by slices.
pub(crate) fn every_model() -> Vec<(&'static str, Model)> {
    let slice =
        |years, sigma, k, eta| (years, skewd::models::AtsParameters { alpha: 0.5.try_into().unwrap(), sigma, k, eta });
    let slices = Model::ats(&[slice(0.2, 0.13, 0.15, 14.0), slice(0.6, 0.14, 0.5, 8.0)]).unwrap();
    let all: Vec<_> = MODELS.iter().map(|&text| (text, model(text))).chain([("slices", slices)]).collect();
    let has =
        |family: &Family| all.iter().any(|(_, model)| model.parameters().is_some_and(|own| own.family() == *family));
    assert!(Family::ALL.iter().all(has));
    all
}
