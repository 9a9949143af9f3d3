"""python experiments/catch.py --catch Catch.csv"""

import krillpodym_jax as kp

CATCH_YEAR = 2020
FISHED_YEARS = 10
LARGER_CATCH = 2_000_000  # t a year, in the months in which Subarea 48.1 was fished
CAPTION = "The last year: tonnes caught, mean tonnes of post-larvae, and the share that is missing."

with kp.study(
    "catch", "The reported catch, and a larger one", "catch", parameters="surveys"
) as this:
    reported = kp.read_catch(this.options.catch).query(f"year == {CATCH_YEAR}")
    larger = reported.query("region == '48.1'")
    if not larger.tonnes.any():
        raise kp.InputError(f"The table has no catch in 48.1 in {CATCH_YEAR}. Use CCAMLR's.")
    larger = larger.assign(tonnes=larger.tonnes * LARGER_CATCH / larger.tonnes.sum())
    spin_up, sections = this.options.years, {}
    for name, title, catch in (
        ("reported", f"The catch of {CATCH_YEAR}", reported),
        ("larger", f"{LARGER_CATCH:,} t a year in Subarea 48.1", larger),
    ):
        fishing = kp.Fishing(catch=catch, first_year=spin_up + 1)
        run = this.run(title, years=spin_up + FISHED_YEARS, fishing=fishing)
        print(kp.fishing_summary(run))
        sections[title] = [
            kp.fishing_summary(run),
            (name, kp.plot_depletion(run), f"After {FISHED_YEARS} years of it."),
            (f"{name}_in_time", kp.plot_depletion_in_time(run), ""),
            (name, kp.depletion_table(run), CAPTION),
        ]
    this.finish(sections)
