"""What a study rests on, in words for its report."""

from typing import Any

from dcvolt_gym.sim.scenario import Site
from dcvolt_gym.study.answer import label, listed, megawatts
from dcvolt_gym.study.exemptions import TAP_TOLERANCE
from dcvolt_gym.study.hosting import Result, Study
from dcvolt_gym.study.limits import LIMITS, not_applying
from dcvolt_gym.study.meters import regulators_of, scored_s
from dcvolt_gym.study.provenance import Provenance
from dcvolt_gym.study.remedies import ADDED_SHARES, FLOOR_SHARES, MOST_SPARE
from dcvolt_gym.study.search import CLOSE_ENOUGH, TOLERANCES

MOST_LISTED = 12
STARTS = {
    "planned": "the reactive power that best centres the voltages, planned again for each size",
    "sparing": "a modest reactive power that leans towards the band's centre, planned again for each size",
    "flat": "the reactive power that centres every voltage at the first sample",
    "zero": "no reactive power",
}
CONTROLLERS = {
    "none": "The inverters give no reactive power but a compensator's. A battery still works.",
    "volt-var": "Each inverter follows the default curve of IEEE 1547-2018 category B, around its starting point.",
    "droop": "Each inverter keeps moving its reactive power while its voltage is over 0.02 p.u. from the centre.",
    "switching": "A droop whose reference follows the workload's two levels (Yan et al., arXiv:2603.15588).",
    "generalist": "A small neural network in each inverter, trained on generated feeders and not on this one.",
}

Entry = tuple[str, str]


def assumptions(study: Study, origin: Provenance) -> dict[str, list[Entry]]:
    """Return the report's assumptions as terms and their text, under headings."""
    return {
        "Limits": _limits(study),
        "What was simulated": _system(study),
        "Controllers": [(label(result.name), _controller(result)) for result in study.results],
        "Method": _method(study),
        "Origin": [("Date", origin.date), ("Made with", f"dcvolt-gym {origin.version}"), ("Command", origin.command)],
        "Inputs, by SHA-256": list(origin.hashes(study.policies.values()).items()),
    }


def _limits(study: Study) -> list[Entry]:
    settings, band, absent = study.plant.scenario.limits, study.plant.band, not_applying(study.plant)
    shown = {name: limit.show(getattr(settings, limit.setting) or 0.0) for name, limit in LIMITS.items()}
    rules = {
        "voltage": f"Some node is outside {band.low:g} to {band.high:g} p.u. at most {shown['voltage']} of the time.",
        "loading": f"No line or transformer ever carries more than {shown['loading']} of its rated current.",
        "flicker": f"Pst at each site is at most {shown['flicker']} in every episode, for a {settings.lamp} V lamp.",
        "taps": f"Each regulator makes at most {shown['taps']} tap steps an hour.",
        "extreme": "No node is ever outside {:g} to {:g} p.u.".format(*settings.extreme),
        "step": f"No site's voltage ever changes by more than {shown['step']} of nominal within a second.",
        "ramp": f"The sites' draw never changes by more than {shown['ramp']} within {settings.ramp_window_s:g} s.",
    }
    exempt = (
        "Where the feeder breaks a limit with no site and no support, in the same episodes, a site may add up to "
        f"{settings.voltage_tolerance:g} p.u., {settings.loading_tolerance:.0%} of the rating or {TAP_TOLERANCE:g} tap "
        "step an hour to the worst seen there. A house's service, whose current follows its voltage, may "
        f"carry {2 * settings.loading_tolerance:.0%} more than it did, and is exempt too if that is past the limit."
    )
    return [
        *((name.capitalize(), f"Not judged: {absent[name]}." if name in absent else rules[name]) for name in rules),
        ("Exemptions", exempt if settings.exempt else "None: they were switched off."),
        *[("Services", "Not judged: only the primary feeder's nodes, lines and transformers are.")]
        * settings.primary_only,
    ]


def _system(study: Study) -> list[Entry]:
    plant = study.plant
    scenario, feeder, inverters = plant.scenario, plant.feeder, plant.scenario.inverters
    kind = "three-phase" if feeder.three_phase else "balanced"
    ratings = [f"{rating:.3g} MVA" if rating < 1e9 else "unlimited" for rating in plant.ratings * feeder.base_mva]
    places = [f"{bus} ({rating})" for bus, rating in zip(scenario.inverter_buses, ratings, strict=True)]
    others = [
        f"{sum(pv.peak_mw for pv in scenario.solar):.3g} MW of PV {'with' if scenario.clouds else 'without'} clouds"
        * bool(scenario.solar),
        f"{len(regulators_of(plant))} regulator(s)" * bool(regulators_of(plant)),
        f"{feeder.demand * feeder.base_mva:.3g} MW of other load, "
        + (f"which drifts by {scenario.drift.sd:.0%} (one sd)" if scenario.drift else "which is constant"),
    ]
    scales = listed([f"{case.exact.scenario.load_scale:g}" for case in study.cases]) + " times the file's"
    faults = ["meters have faults"] * (scenario.sensors != type(scenario.sensors)())
    faults += ["one inverter trips in each episode"] * bool(inverters.trip)
    return [
        ("Feeder", f"{feeder.name}: {len(feeder.buses):,} buses, {kind}, with {listed([*filter(None, others)])}."),
        *[("Load scales", f"Every size was played with that load at each of {scales}. The worst decides.")]
        * (len(study.cases) > 1),
        *((f"Site at {site.bus}", _site(site)) for site in scenario.sites),
        (
            "Inverters",
            f"At {listed(places) if len(places) <= MOST_LISTED else f'{len(places):,} buses'}. Each moves by at most "
            f"{inverters.step_limit * feeder.base_mva:.3g} MVAr every {scenario.timing.control_s:g} s. "
            f"They start from {STARTS[inverters.start]}. Their ratings do not grow with the sites.",
        ),
        *([("Faults", f"{listed(faults).capitalize()}.")] if faults else []),
    ]


def _site(site: Site) -> str:
    names = listed([profile.name for profile in site.profile])
    load = f"the recording {site.trace.name}" if site.trace else f"workloads generated from {names}"
    extras = ["storage smoothing"] * bool(site.storage) + ["job changes, checkpoints or crashes"] * bool(site.churn)
    size = megawatts(max(site.peak_mw or ()))
    devices = [
        f"a {kind} ({', '.join(f'{key} {_span(value)}' for key, value in table if value is not None)})"
        for kind, table in (("battery", site.battery), ("compensator", site.compensator), ("floor", site.floor))
        if table
    ]
    devices += [f"a ramp limit of {_span(site.ramp_limit)} of its peak a second"] * bool(site.battery)
    has = f" It has {listed(devices)}, which grow with it." * bool(devices)
    return f"{size} MW at a power factor of {site.power_factor:g}, playing {listed([load, *extras])}.{has}"


def _span(value: Any) -> str:
    return " to ".join(f"{end:.3g}" for end in dict.fromkeys(value if isinstance(value, tuple) else [value or 0]))


def _controller(result: Result) -> str:
    setting = result.setting
    if setting.gain_share:
        return (
            f"A droop tuned for this feeder: {setting.gain_share:.0%} of the gain at which it turns unstable, "
            f"and a deadband of {setting.deadband:g} p.u."
        )
    return CONTROLLERS.get(result.name, "A policy that was named for this study.")


def _screening(study: Study) -> list[Entry]:
    if not (nodes := [len(case.screen.feeder) for case in study.cases if case.is_screened]):
        return []
    words = (
        f"The search ran on a reduced model with {max(nodes)} of the feeder's {len(study.plant.feeder):,} nodes. Each "
        "controller's size within all limits then passed on the whole feeder, and may be up to "
        f"{CLOSE_ENOUGH - 1:.0%} under the largest that would. The other sizes and the remedies are the reduced "
        "model's, corrected by that play. The figures at the scenario's size are the reduced model's too."
    )
    return [("Screening", words)]


def _method(study: Study) -> list[Entry]:
    return [
        (
            "Size",
            "The sum of the sites' loads, each at its 95th percentile. Sites grow together, from 0 to "
            f"{megawatts(study.largest_mw)} MW. A size is reported, to within {TOLERANCES['test']:.0%}, if it and "
            "every smaller one that was tried passed. '>' marks a limit that was not reached before the range ended "
            "or the voltage collapsed.",
        ),
        (
            "Margins",
            f"Each controller could be shown a band that is narrower at each end by any of "
            f"{listed([f'{margin:g}' for margin in study.margins])} p.u. It chose on validation episodes, and is "
            "judged on the true band.",
        ),
        (
            "Episodes",
            f"Each size was confirmed on {study.episodes} test episodes of seed {study.seed}, with "
            f"{scored_s(study.plant):g} s of each scored, by an AC power flow every 0.1 s. Time out of band and tap "
            "steps are means plus two standard errors. The other figures are the worst episode's. Holding "
            "each sample for 0.1 s makes Pst read high on ramps, by up to about a third.",
        ),
        *_screening(study),
        (
            "Remedies",
            "Each is tried alone, in place of any of its kind in the scenario. Where episodes differ it must pass on "
            f"{2 * study.episodes} more as well, and has up to {MOST_SPARE:.0%} added. Energies are usable ones. "
            "A battery follows the controller's own rule for it, and neither ages nor heats. Storage is a fixed "
            "smoothing with no losses. A compensator shares the rating of the site's inverter. Floors were tried up to "
            f"{FLOOR_SHARES[-1]:.0%} of the peak, and up to {ADDED_SHARES[-1]:g} MVA more of inverter for each MW of "
            "the site, which then moves no faster than before.",
        ),
        (
            "Left out",
            "Other hours and seasons, outages, protection, harmonics, the inverters' inner control loops, and flicker "
            "from other customers or from changes faster than 0.1 s. The limits are settings: this report does not "
            "show compliance with any standard.",
        ),
    ]
