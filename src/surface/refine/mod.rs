//! Bends each ATS slice into the bid-ask spread, without letting in arbitrage.
//!
//! Expiries are fitted twice. Going backwards, each is asked to stay under the next as far as
//! that one's quotes pin it down; otherwise an early expiry's unquoted tail would push up all the
//! later ones. Going forwards, each is made to stay over the last, and that is proved.

mod layout;
mod problem;

use super::arbitrage::{calendar_breaches, is_butterfly_free};
use super::backbone::AtsSlice;
use super::curve::PriceCurve;
use super::{FitError, Smile};
use crate::pricing::contour::{self, Accuracy};
use layout::Layout;
use problem::{Problem, Solution};

/// The least rise in price to the next expiry, as a share of the price at the money. The proof
/// needs room.
const CALENDAR_MARGIN: f64 = 2e-4;
/// How often breaches are added as constraints before a slice falls back.
const MAX_ROUNDS: usize = 8;
/// The most that the previous fit may weigh, in sets of quotes.
const MAX_ANCHOR: f64 = 9.0;
/// The least scatter of mids that is believed, in half-spreads.
const MIN_NOISE: f64 = 0.1;

/// One expiry's inputs.
pub(super) struct Task<'a> {
    pub(super) smile: &'a Smile,
    pub(super) ats: &'a AtsSlice,
    pub(super) previous: Option<&'a Memory>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Options {
    /// Follow the quotes, not just ATS.
    pub(super) to_quotes: bool,
    /// The calendar condition applies.
    pub(super) linked: bool,
    /// The time that fits are averaged over, in units of the time since the last.
    pub(super) steadiness: f64,
}

/// What the next fit of the same expiry starts from.
#[derive(Debug, Clone)]
pub(super) struct Memory {
    layout: Layout,
    masses: Vec<f64>,
    noise: f64,
}

pub(super) struct Refined {
    pub(super) curve: PriceCurve,
    /// The curve is only a safe one, not the best fit.
    pub(super) fallback: bool,
    pub(super) memory: Memory,
    problem: Problem,
    solution: Solution,
}

impl Refined {
    /// The standard error of the price at `strike`. Beyond the quotes it is the prior's doubt,
    /// which well-behaved mids do nothing to lessen.
    pub(super) fn price_error(&self, strike: f64, quoted: bool) -> f64 {
        (if quoted { self.memory.noise } else { 1.0 }) * self.problem.deviation(&self.solution, strike)
    }
}

pub(super) fn refine(tasks: &[Task<'_>], options: Options) -> Result<Vec<Refined>, FitError> {
    let (mut cover, mut total_volatility) = ((1.0, 1.0), 0.0_f64);
    let mut problems = Vec::with_capacity(tasks.len());
    for task in tasks {
        let layout = Layout::new(task.smile, task.ats, cover, task.previous.map(|memory| &memory.layout))?;
        let widest = total_volatility.max(task.ats.total_volatility);
        if options.linked {
            (cover, total_volatility) = (layout.basis.range(), widest);
        }
        problems.push(Problem::new(layout, layout::tails(widest)));
    }

    let mut slices: Vec<Refined> = Vec::with_capacity(tasks.len());
    for (task, problem) in tasks.iter().zip(problems).rev() {
        slices.push(fit_under(task, problem, slices.last().filter(|_| options.linked), options)?);
    }
    slices.reverse();

    for index in 0..slices.len() {
        let (earlier, rest) = slices.split_at_mut(index);
        let earlier = earlier.last().filter(|_| options.linked).map(|earlier| &earlier.curve);
        let sound = match earlier {
            Some(earlier) => lift_over(&mut rest[0], earlier),
            None => is_butterfly_free(&rest[0].curve),
        };
        if !sound {
            return Err(FitError::Arbitrage);
        }
    }
    Ok(slices)
}

/// How far a later price must be over `price`.
fn margin(price: f64, at_the_money: f64) -> f64 {
    (CALENDAR_MARGIN * (price * at_the_money).sqrt()).min(0.02 * price)
}

fn fit_under(
    task: &Task<'_>,
    mut problem: Problem,
    later: Option<&Refined>,
    options: Options,
) -> Result<Refined, FitError> {
    let basis = std::sync::Arc::clone(&problem.layout.basis);
    let quotes =
        if options.to_quotes { add_quotes(&mut problem, task.smile) } else { add_ats(&mut problem, task.ats)? };
    if let Some(later) = later {
        let at_the_money = later.curve.value(1.0).price;
        for &strike in basis.centres() {
            let price = later.curve.value(strike).price;
            let scale = 0.3 * later.problem.deviation(&later.solution, strike).min(price);
            problem.add_ceiling(strike, price - 2.0 * margin(price, at_the_money), scale);
        }
    }

    let prior = |problem: &Problem| problem.layout.ln_prior.iter().map(|ln| ln.exp()).collect();
    let unanchored = problem.wishes[..quotes.count].to_vec();
    let warm = task.previous.filter(|memory| std::sync::Arc::ptr_eq(&memory.layout.basis, &basis)).and_then(|memory| {
        anchor(&mut problem, &quotes, memory, options.steadiness);
        problem.solve(memory.masses.clone())
    });
    let solution = warm.or_else(|| problem.solve(prior(&problem))).ok_or(FitError::Arbitrage)?;

    let misses = unanchored
        .iter()
        .zip(&quotes.mids)
        .map(|(wish, (mid, half_spread))| ((wish.price(&solution.coefficients) - mid) / half_spread).powi(2).min(1.0));
    let freedom = (quotes.count as f64 - 0.5 * basis.len() as f64).max(0.25 * quotes.count as f64).max(1.0);
    let noise = (misses.sum::<f64>() / freedom).sqrt().clamp(MIN_NOISE, 1.0);
    let memory = Memory { layout: problem.layout.clone(), masses: solution.masses.clone(), noise };
    Ok(Refined { curve: problem.curve(solution.coefficients.clone()), fallback: false, memory, problem, solution })
}

/// The two-sided quotes, which are the problem's first wishes.
struct Quotes {
    count: usize,
    mids: Vec<(f64, f64)>,
    /// The sum of squares, in half-spreads, by which the forward's error moves the mids.
    forward_noise: f64,
}

fn add_quotes(problem: &mut Problem, smile: &Smile) -> Quotes {
    let mut quotes = Quotes { count: 0, mids: Vec::with_capacity(smile.points.len()), forward_noise: 0.0 };
    for point in &smile.points {
        if problem.covers(point.strike) {
            problem.add_quote(point.strike, point.mid, point.half_spread);
            quotes.count += 1;
            quotes.mids.push((point.mid, point.half_spread));
            quotes.forward_noise +=
                (point.delta * smile.forward.error / smile.forward.value / point.half_spread).powi(2);
        }
    }
    for &(strike, offer) in &smile.offers {
        if problem.covers(strike) {
            problem.add_ceiling(strike, 0.9 * offer, 0.1 * offer);
        }
    }
    quotes
}

/// Stands ATS's own prices in for quotes, so that plain ATS is published in the same form.
fn add_ats(problem: &mut Problem, ats: &AtsSlice) -> Result<Quotes, FitError> {
    let strikes: Vec<f64> =
        problem.layout.basis.breaks().windows(2).flat_map(|ends| [ends[0], ends[0].midpoint(ends[1])]).collect();
    let prices =
        contour::prices(&ats.law, &strikes.iter().map(|strike| strike.ln()).collect::<Vec<_>>(), Accuracy::FIT)?;
    let mids: Vec<_> = prices.iter().map(|&price| (price, 1e-3 * price + 1e-7)).collect();
    strikes.iter().zip(&mids).for_each(|(&strike, &(price, tolerance))| problem.add_quote(strike, price, tolerance));
    Ok(Quotes { count: mids.len(), mids, forward_noise: 0.0 })
}

/// Pulls towards the previous fit, which to second order is a penalty on relative entropy
/// (Sioutis, "Calibration and Filtering of Exponential Lévy Option Pricing Models"). By Morozov's
/// rule the pull may cost no more misfit than noise explains, so a real move switches it off.
fn anchor(problem: &mut Problem, quotes: &Quotes, memory: &Memory, steadiness: f64) {
    let mut masses = memory.masses.clone();
    let coefficients = problem.balance(&mut masses);
    let Some(gain) = (steadiness > 0.0).then(|| problem.gain_from(&masses, &coefficients)).flatten() else { return };
    let from_noise = memory.noise.powi(2) * quotes.count.min(masses.len()) as f64 + quotes.forward_noise;
    let most = steadiness.min(MAX_ANCHOR);
    let kept = (from_noise / gain).min(most / (1.0 + most));
    problem.wishes[..quotes.count].iter_mut().for_each(|wish| wish.anchor(&coefficients, kept / (1.0 - kept)));
}

/// Makes `slice` free of arbitrage by itself and against `earlier`, and says whether it now is.
fn lift_over(slice: &mut Refined, earlier: &PriceCurve) -> bool {
    let at_the_money = earlier.value(1.0).price;
    let floor = |strike: f64| {
        let price = earlier.value(strike).price;
        (price, margin(price, at_the_money))
    };
    for round in 0..=MAX_ROUNDS {
        let mut strikes = calendar_breaches(earlier, &slice.curve);
        if strikes.is_empty() && is_butterfly_free(&slice.curve) {
            return true;
        }
        if round == 0 {
            strikes.extend(slice.curve.basis.breaks().windows(2).flat_map(|ends| [ends[1], ends[0].midpoint(ends[1])]));
        }
        for strike in strikes {
            let (price, margin) = floor(strike);
            slice.problem.add_floor(strike, price + 2.0 * margin, margin / f64::from(1 << round));
        }
        let Some(solution) = (round < MAX_ROUNDS).then(|| slice.problem.solve(slice.solution.masses.clone())).flatten()
        else {
            break;
        };
        // The covariance stays as it was: being pushed is no evidence.
        slice.curve = slice.problem.curve(solution.coefficients);
        slice.solution.masses = solution.masses;
    }

    // A spline whose coefficients are a convex function's values is convex, and lies over it.
    let higher = |&centre: &f64| slice.curve.value(centre).price.max(earlier.value(centre).price);
    let coefficients = slice.curve.basis.centres().iter().map(higher).collect();
    (slice.curve, slice.fallback) = (slice.problem.curve(coefficients), true);
    is_butterfly_free(&slice.curve) && calendar_breaches(earlier, &slice.curve).is_empty()
}
