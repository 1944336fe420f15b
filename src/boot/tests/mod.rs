mod chains;
mod clouds;
mod command_line;
mod disks;
mod programs;
mod registers;
mod support;
mod system;
