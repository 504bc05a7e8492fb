//! Mixed-integer programs, solved under a time limit.

use std::time::Duration;

use good_lp::solvers::microlp::microlp;
use good_lp::{
    Constraint, Expression, ProblemVariables, Solution, SolverModel, Variable, WithTimeLimit,
    variable,
};

/// Every variable is given its value in a known solution, from which the solver starts.
#[derive(Default)]
pub(crate) struct Program {
    variables: ProblemVariables,
    constraints: Vec<Constraint>,
}

impl Program {
    pub(crate) fn choice(&mut self, is_taken: bool) -> Variable {
        self.variables.add(variable().binary().initial(u8::from(is_taken)))
    }

    pub(crate) fn amount(&mut self, least: f64, now: f64) -> Variable {
        self.variables.add(variable().min(least).initial(now))
    }

    pub(crate) fn require(&mut self, constraint: Constraint) {
        self.constraints.push(constraint);
    }

    /// The best solution found in time, if any, as the test of whether a choice is taken.
    pub(crate) fn minimise(
        self,
        objective: Expression,
        limit: Duration,
    ) -> Option<impl Fn(Variable) -> bool> {
        let model = self.variables.minimise(objective).using(microlp).with_all(self.constraints);
        let solution = model.with_time_limit(limit.as_secs_f64()).solve().ok()?;
        Some(move |choice| solution.value(choice) > 0.5)
    }
}
