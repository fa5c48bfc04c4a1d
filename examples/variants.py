"""Two variants, two doses and a hospital that fills, in ten million people of three ages.

First doses come from one national budget, the old first, and each is followed by a second 21 days
later. The script simulates an outbreak, and then fits the variants' transmission to its weekly
admissions. variants.toml beside it is the same model as a file.
"""

import numpy as np

import jaxgrid as jg

AGES = ["young", "adult", "old"]
PEOPLE = np.array([1_800_000, 5_900_000, 2_300_000])
CONTACTS = [[8, 5, 0.7], [1.525, 8, 1.2], [0.548, 3.078, 2.5]]
#: Those in hospital and the dead meet nobody.
ABOUT = ["S", "V1", "V2", "Ea", "Ia", "Eb", "Ib", "Ra", "Rb"]
#: For each variant, its rate of contact, and how susceptible each compartment is to it.
VARIANTS = {
    "a": ("beta", {"S": 1, "V1": 0.5, "V2": 0.15}),
    "b": ("beta * advantage", {"S": 1, "V1": 0.5, "V2": 0.15, "Ra": 0.2}),
}


def events_of(variant):
    contact_rate, susceptibility = VARIANTS[variant]
    latent, infectious, recovered = (stage + variant for stage in "EIR")
    events = {
        f"{source}_{variant}": jg.Infection(
            source, latent, by=infectious, rate=f"{contact_rate} * {left}", among=ABOUT
        )
        for source, left in susceptibility.items()
    }
    events[f"onset_{variant}"] = jg.Transition(latent, infectious, "1 / 3")
    events[f"recovery_{variant}"] = jg.Transition(infectious, recovered, "(1 - severe) / 4")
    events[f"admission_{variant}"] = jg.Transition(infectious, "H", "severe / 4")
    return events


def model_and_start():
    hospital = {
        "discharge": jg.Transition("H", "Rb", "0.08"),
        "death": jg.Transition("H", "D", "0.02 * where(total(H) > beds, 2, 1)"),
    }
    doses = {
        "dose1": jg.Transfer(
            "S", "V1", at=range(1, 150), count="budget", shared=True, priority="rank"
        ),
        "dose2": jg.Transfer("V1", "V2", follows="dose1", after=21),
    }
    model = jg.Model(
        jg.WellMixed(),
        [*ABOUT, "H", "D"],
        events_of("a") | events_of("b") | hospital,
        {"beta": 0.027, "advantage": 1.5, "severe": 0, "beds": 6000, "budget": 30_000, "rank": 0},
        transfers=doses,
        outputs={"admissions": "admission_a + admission_b"},
    )
    model = model.stratify("age", AGES, contacts=CONTACTS).with_params(
        severe=jg.By("age", [0.001, 0.015, 0.1]), rank=jg.By("age", [3, 2, 1])
    )
    return model, jg.Counts({"S": jg.By("age", PEOPLE - 5050), "Ia": 5000, "Ib": 50})


def fitted_to_its_own_admissions(model, start):
    weeks = np.arange(7, 148, 7)
    outbreak = jg.simulate(model, start, weeks, replicas=1, seed=0, method=jg.Euler(0.05))
    admissions = np.diff(outbreak.totals["admissions"][0], prepend=0)
    return jg.calibrate(
        model.with_params(beta=0.03, advantage=1.3),
        start,
        jg.Observations(weeks, {"admissions": admissions}),
        fit=["beta", "advantage"],
        noise=jg.noise.NegativeBinomial(100),
    )


if __name__ == "__main__":
    print(fitted_to_its_own_admissions(*model_and_start()))
