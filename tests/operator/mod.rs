//! What an operator does: start, watch, mend, copy and upgrade.

mod command_line;
mod console;
mod copy;
mod doctor;
mod grafana;
mod key_reset;
mod kubernetes;
mod logs;
mod metrics;
mod side_by_side;
mod startup;
mod traces;
mod transfer;
mod trying;
mod upgrade;
