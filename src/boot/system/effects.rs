//! Which register each of systemd's units extends, and whether the value can be known.

use super::phases::{ENTER_INITRD, Phases};
use super::units::{INITRD_PHASE, NV_DONE, OF_THE_HOST, SEPARATOR, TPM_SETUP, Units};
use crate::boot::command_line::CommandLine;
use crate::boot::error::{BootError, unsupported};
use crate::boot::kernel_image::KernelImage;
use crate::boot::prediction::{
    EXTENSIONS, Event, EventLog, KERNEL_INPUTS, MACHINE, OVERRIDES, PROGRAMS, SECTIONS,
};
use crate::boot::reader::{Content, sha256};

const SEPARATOR_WORD: &str = "os-separator";
/// Those of the predicted registers that the separator goes into.
const SEPARATED: [u32; 4] = [PROGRAMS, KERNEL_INPUTS, OVERRIDES, EXTENSIONS];
const NAME_THE_PHASES: &str = "--phase says in which phase the machine attests, such as enter-initrd:leave-initrd:sysinit:ready";

pub fn start(
    image: &KernelImage,
    file: &mut dyn Content,
    phases: Option<&Phases>,
    log: &mut EventLog,
) -> Result<(), BootError> {
    let command_line = &image.command_line;
    let units = Units::read(&mut image.initrd(file)?, command_line)
        .map_err(|error| error.within("section .initrd"))?;

    measure_phases(&units, phases, command_line, log)?;
    measure_separator(&units, phases, log);
    if units.starts(NV_DONE) || (units.starts(TPM_SETUP) && units.defines_nv_indexes) {
        log.leave_out(
            KERNEL_INPUTS,
            "systemd extends it with indexes of the machine's own TPM",
        );
    } else if phases.is_some_and(Phases::reach_the_host) && !units.has_systemd() {
        log.leave_out(KERNEL_INPUTS, "systemd extends it from version 259 on, and the initrd does not show which version the system has");
    }
    if units.may_import_user_data()
        && !["systemd.imds", "systemd.imds.import"]
            .iter()
            .any(|key| command_line.turns_off(key))
    {
        log.leave_out(OVERRIDES, "on a cloud, systemd extends it with the user data, unless the command line has systemd.imds.import=0");
    }
    if command_line.asks_to_measure_a_disk() {
        log.leave_out(
            MACHINE,
            "the command line has systemd extend it with a disk's key or identity",
        );
    }
    Ok(())
}

fn word(text: &str) -> Event {
    Event::new(sha256(text.as_bytes()), format!("\"{text}\""))
}

fn measure_phases(
    units: &Units,
    phases: Option<&Phases>,
    command_line: &CommandLine,
    log: &mut EventLog,
) -> Result<(), BootError> {
    let shown = [INITRD_PHASE]
        .into_iter()
        .chain(OF_THE_HOST)
        .find(|unit| units.starts(unit));
    match (phases, shown) {
        (Some(phases), _) if units.starts(INITRD_PHASE) && !phases.suit_a_measuring_initrd() => {
            return Err(unsupported(format!(
                "its initrd starts {INITRD_PHASE}, so the phases begin with enter-initrd:leave-initrd"
            )));
        }
        (Some(phases), _)
            if units.is_masked(INITRD_PHASE) && phases.words().contains(&ENTER_INITRD) =>
        {
            return Err(unsupported(format!(
                "its initrd masks {INITRD_PHASE}, so it never measures enter-initrd"
            )));
        }
        (Some(phases), _) => log.extend(SECTIONS, phases.words().iter().map(|phase| word(phase))),
        (None, Some(unit)) => log.leave_out(
            SECTIONS,
            format!("the initrd has {unit} enabled, so systemd extends it. {NAME_THE_PHASES}"),
        ),
        (None, None) => {
            let has_a_system = units.has_systemd() || command_line.names_a_root();
            log.has_an_unseen_system =
                has_a_system && !OF_THE_HOST.iter().all(|unit| units.is_masked(unit));
        }
    }
    if shown.is_some() || phases.is_some_and(|phases| !phases.words().is_empty()) {
        log.leave_out(
            MACHINE,
            "systemd extends it with the machine's ID and disks",
        );
    }
    Ok(())
}

/// The separator runs under the same conditions as the first phase, so it has run if that has.
fn measure_separator(units: &Units, phases: Option<&Phases>, log: &mut EventLog) {
    if !units.starts(SEPARATOR) {
        return;
    }
    log.is_like_the_vendors = false;
    let words = units.words_of(SEPARATOR);
    let names = |register: &u32| words.contains(&format!("--pcr={register}").as_str());
    let is_known = words.contains(&SEPARATOR_WORD)
        && SEPARATED.iter().all(names)
        && ![8, SECTIONS].iter().any(names);
    let has_run = units.starts(INITRD_PHASE)
        && phases.is_some_and(|phases| phases.words().contains(&ENTER_INITRD));

    for register in SEPARATED {
        if !is_known {
            log.leave_out(
                register,
                format!("the initrd starts a {SEPARATOR} that is not known"),
            );
        } else if has_run {
            log.extend(register, [word(SEPARATOR_WORD)]);
        } else {
            log.leave_out(
                register,
                format!("the initrd starts {SEPARATOR}, which extends it. {NAME_THE_PHASES}"),
            );
        }
    }
}
