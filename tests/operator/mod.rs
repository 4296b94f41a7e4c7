//! What an operator does: start, watch, mend, copy and upgrade.

mod command_line;
mod console;
mod copy;
mod doctor;
mod key_reset;
mod logs;
mod metrics;
mod startup;
mod transfer;
mod trying;
mod upgrade;
