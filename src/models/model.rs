//! A law for every expiry.

use std::sync::Arc;

use super::{
    Alpha, Ats, AtsParameters, Law, ParameterError, Parameters, SquareRoot, Transform, levy, require, require_positive,
    stochastic_volatility,
};

/// A process for the forward, whose parameters have been checked.
#[derive(Debug, Clone, PartialEq)]
pub struct Model(Kind);

#[derive(Debug, Clone, PartialEq)]
enum Kind {
    Parametric(Parameters),
    /// Not empty, and by rising time.
    Slices(Vec<(f64, Ats)>),
}

impl Model {
    /// The model, or the condition that its parameters break.
    pub fn new(parameters: Parameters) -> Result<Self, ParameterError> {
        parameters.check().map(|()| Self(Kind::Parametric(parameters)))
    }

    /// The ATS process with these parameters at these times, if there is one (theorem 1.2.1 of
    /// Azzone's thesis). Between them its tails and activity follow power laws; before the first
    /// and after the last, it is a Lévy process.
    ///
    /// ```
    /// use skewd::models::{Alpha, AtsParameters, Model};
    ///
    /// let slice = |k, eta| AtsParameters { alpha: Alpha::NIG, sigma: 0.12, k, eta };
    /// assert!(Model::ats(&[(0.25, slice(0.2, 16.0)), (1.0, slice(0.9, 8.0))]).is_ok());
    /// assert!(Model::ats(&[(0.25, slice(0.9, 16.0)), (1.0, slice(0.2, 8.0))]).is_err());
    /// ```
    pub fn ats(slices: &[(f64, AtsParameters)]) -> Result<Self, ParameterError> {
        let laws = slices.iter().map(|&(years, parameters)| Ok((years, Ats::new(parameters, years)?)));
        Self::from_slices(laws.collect::<Result<_, ParameterError>>()?)
    }

    /// Power-law ATS after a time change (proposition 1.2.4), which fits any term structure of
    /// volatility. Each of `variances` is a time and `sigma^2 t` there; on that clock `sigma` is 1,
    /// `k` grows as its power `beta`, and `eta` as its power `delta`.
    pub fn time_changed_ats(
        alpha: Alpha,
        (k, beta): (f64, f64),
        (eta, delta): (f64, f64),
        variances: &[(f64, f64)],
    ) -> Result<Self, ParameterError> {
        let unchanged = Self::new(Parameters::PowerLawAts { alpha: alpha.get(), sigma: 1.0, k, eta, beta, delta })?;
        let slice = |&(years, variance)| Some(unchanged.ats_law(variance)?.map(|law| (years, law)));
        Self::from_slices(variances.iter().filter_map(slice).collect::<Result<_, _>>()?)
    }

    pub(crate) fn from_slices(slices: Vec<(f64, Ats)>) -> Result<Self, ParameterError> {
        require_positive("the first slice's time", slices.first().map_or(0.0, |slice| slice.0))?;
        for pair in slices.windows(2) {
            let [(before, earlier), (years, later)] = [pair[0], pair[1]];
            require("a slice's time", years, years > before, "after the one before")?;
            require("alpha", later.alpha(), later.alpha() == earlier.alpha(), "the same in every slice")?;
            let faults = ["its left tail gets thinner", "its right tail gets thinner", "its activity falls"];
            let steps = later.coordinates() - earlier.coordinates();
            if let Some((_, fault)) = steps.iter().zip(faults).find(|&(&step, _)| step < -1e-10) {
                return Err(ParameterError(format!("no ATS process has these slices: {fault} at {years} years")));
            }
        }
        Ok(Self(Kind::Slices(slices)))
    }

    /// Its parameters, unless it is ATS by slices.
    pub fn parameters(&self) -> Option<Parameters> {
        match self.0 {
            Kind::Parametric(parameters) => Some(parameters),
            Kind::Slices(_) => None,
        }
    }

    /// The law after `years`. It is an error if the forward is infinite by then.
    pub fn law(&self, years: f64) -> Result<Law, ParameterError> {
        use Parameters::{Bates, BlackScholes, Bns, Cgmy, Heston, Kou, Merton, Vgsa};
        let years = require_positive("years", years)?;
        let square_root = |start, speed, level, volatility| SquareRoot { start, speed, level, volatility };
        let heston =
            |v0, kappa, theta, xi, rho| stochastic_volatility::heston(square_root(v0, kappa, theta, xi), rho, years);
        Ok(match self.parameters() {
            Some(BlackScholes { sigma }) => levy::normal(sigma * sigma * years),
            Some(Merton { sigma, lambda, mu, delta }) => {
                levy::normal(sigma * sigma * years).with_normal_jumps(lambda * years, mu, delta)
            }
            Some(Kou { sigma, lambda, p, eta1, eta2 }) => {
                levy::kou(sigma * sigma * years, (p * lambda * years, eta1), ((1.0 - p) * lambda * years, eta2))
            }
            Some(Cgmy { c, g, m, y }) => levy::cgmy(c * years, g, m, y),
            Some(Vgsa { sigma, nu, theta, kappa, eta, lambda }) => {
                let jumps = variance_gamma(sigma, nu, theta, 1.0)?;
                stochastic_volatility::vgsa(jumps, square_root(1.0, kappa, eta, lambda), years)?
            }
            Some(Heston { v0, kappa, theta, xi, rho }) => heston(v0, kappa, theta, xi, rho),
            Some(Bates { v0, kappa, theta, xi, rho, lambda, mu, delta }) => {
                heston(v0, kappa, theta, xi, rho).with_normal_jumps(lambda * years, mu, delta)
            }
            Some(Bns { v0, kappa, lambda, jump, rho }) => {
                stochastic_volatility::bns(v0, kappa, lambda, jump, rho, years)
            }
            _ => Law(Arc::new(self.ats_law(years).ok_or_else(|| ParameterError("the model has no law".to_owned()))??)),
        })
    }

    /// The law after `years`, for the models that are normal tempered stable at each expiry.
    pub(crate) fn ats_law(&self, years: f64) -> Option<Result<Ats, ParameterError>> {
        match &self.0 {
            Kind::Parametric(parameters) => parameters.ats(years),
            Kind::Slices(slices) => Some(Ok(interpolate(slices, years))),
        }
    }
}

impl Parameters {
    pub(super) fn ats(&self, years: f64) -> Option<Result<Ats, ParameterError>> {
        let slice = |alpha: f64, sigma, k, eta, years| {
            Ats::new(AtsParameters { alpha: alpha.try_into()?, sigma, k, eta }, years)
        };
        Some(match *self {
            Self::VarianceGamma { sigma, nu, theta } => variance_gamma(sigma, nu, theta, years),
            Self::Nig { alpha, beta, delta } => {
                let (left, right) = (alpha + beta, alpha - beta);
                Ok(Ats::from_tails(0.5, left, right, 0.5 * delta * years * (left * right).sqrt()))
            }
            Self::NormalTemperedStable { alpha, sigma, k, eta } => slice(alpha, sigma, k, eta, years),
            Self::Sato { alpha, sigma, k, eta, gamma } => slice(alpha, sigma, k, eta, 1.0).and_then(|unit| {
                let scale = years.powf(gamma);
                let condition = "under the right tail's rate at one year, or the forward is infinite";
                require("years^gamma", scale, scale < unit.moment_strip().1, condition)
                    .map(|scale| unit.stretched(scale))
            }),
            Self::PowerLawAts { alpha, sigma, k, eta, beta, delta } => {
                slice(alpha, sigma, k * years.powf(beta), eta * years.powf(delta), years)
            }
            _ => return None,
        })
    }
}

fn variance_gamma(sigma: f64, nu: f64, theta: f64, years: f64) -> Result<Ats, ParameterError> {
    Ats::new(AtsParameters { alpha: 0.0.try_into()?, sigma, k: nu, eta: -0.5 - theta / (sigma * sigma) }, years)
}

fn interpolate(slices: &[(f64, Ats)], years: f64) -> Ats {
    let next = slices.partition_point(|&(time, _)| time < years);
    let ((start, earlier), (end, later)) = (slices[next.saturating_sub(1)], slices[next.min(slices.len() - 1)]);
    let mut coordinates = earlier.coordinates();
    if start < end {
        coordinates += (later.coordinates() - coordinates) * ((years / start).ln() / (end / start).ln());
    } else {
        coordinates[2] += (years / start).ln();
    }
    Ats::from_coordinates(earlier.parameters(start).alpha, &coordinates)
}
