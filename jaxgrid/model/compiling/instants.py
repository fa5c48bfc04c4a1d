"""A model's transfers and switches, as the rows of the table of what happens at instants."""

from collections.abc import Mapping, Sequence

from jaxgrid.formula.tree import Number
from jaxgrid.model.compiling.stages import with_all_stages
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.movements import Moves
from jaxgrid.model.transfers import Transfer
from jaxgrid.space.base import Space
from jaxgrid.system.movements import MovementRow
from jaxgrid.system.parameters.base import Parameter
from jaxgrid.system.parameters.latent import Switch
from jaxgrid.system.transfers import SwitchRow, TransferRow, scheduled


def transfer_rows(
    transfers: Mapping[str, Transfer], formulas: Formulas, cells: Space
) -> tuple[TransferRow, ...]:
    """A row for each transfer. `formulas` has the trees of their amounts."""
    rows = []
    for name, transfer in transfers.items():
        amounts = {role: formulas.trees[source] for role, source in transfer.formulas.items()}
        if transfer.shared and amounts.get("share") == Number(1.0):  # which limits nothing
            del amounts["share"]
        takes_the_same_people = False
        if transfer.follows is not None and transfer.source is not None:
            takes_the_same_people = transfer.source == transfers[transfer.follows].target
        row = TransferRow(
            name=name,
            source=transfer.source,
            target=transfer.target,
            amounts=tuple(amounts.items()),
            at=transfer.at,
            dates=transfer.dates,
            along=None if transfer.along is None else cells.group_axes[transfer.along],
            shared=bool(transfer.shared),
            follows=transfer.follows,
            after=transfer.after,
            takes_the_same_people=takes_the_same_people,
        )
        rows.append(row)
    return scheduled(rows)


def movement_rows(
    tables: Mapping[str, Moves], counted: Sequence[str], stages: Mapping[str, tuple[str, ...]]
) -> tuple[MovementRow, ...]:
    """A row for each table of moves. Unless it says otherwise, all the `counted` may move."""
    rows = []
    for name, moves in tables.items():
        assert moves.table is not None
        among = with_all_stages(moves.among or counted, stages)
        rows.append(MovementRow(name, moves.table, among, moves.into, moves.at, moves.are_dates))
    return tuple(rows)


def switch_rows(parameters: Mapping[str, Parameter], formulas: Formulas) -> tuple[SwitchRow, ...]:
    """A row for each switch among some parameters, and among the groups of any `By`."""
    rows = []
    for name, parameter in parameters.items():
        for label, part in parameter.parts(name).items():
            if isinstance(part, Switch):
                rows.append(SwitchRow(label, formulas.trees[part.on], formulas.trees[part.off]))
    return tuple(rows)
