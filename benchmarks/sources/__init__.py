"""Three kinds of public data, and synthetic shapes. docs/benchmarks.md credits the publishers."""

from sources import classic, sentences, shapes, tables
from sources.classic import FASHION_FOLDER, fashion, mixture
from sources.sentences import many_embeddings, many_texts
from sources.tables import RAW as RAW_SETS

__all__ = [
    "FASHION_FOLDER",
    "KIND_OF",
    "MAIN_SETS",
    "RAW_SETS",
    "SETS",
    "fashion",
    "group_of",
    "many_embeddings",
    "many_texts",
    "mixture",
    "parse_and_fetch",
]

_KINDS = {"classic": classic, "tables": tables, "embeddings": sentences, "shapes": shapes}
# The defaults were chosen on the main sets, at other label draws.
MAIN_SETS = classic.MAIN | tables.MAIN | sentences.MAIN | shapes.MAIN
# The unseen sets played no part in any choice. Keep it so.
SETS = MAIN_SETS | classic.UNSEEN | tables.UNSEEN | sentences.UNSEEN | shapes.UNSEEN
KIND_OF = {name: kind for kind, module in _KINDS.items() for name in module.MAIN | module.UNSEEN}


def group_of(name):
    return "main" if name in MAIN_SETS else "unseen"


def parse_and_fetch(parser, n_draws):
    """Add the options for sets and draws, and parse. Fetch each set before processes start."""
    parser.add_argument("--draws", type=int, default=n_draws)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS), metavar="NAME")
    parser.add_argument("--unseen", action="store_true", help="leave out the main sets")
    args = parser.parse_args()
    args.sets = [name for name in args.sets if not (args.unseen and name in MAIN_SETS)]
    if args.tiny:
        args.sets, args.draws = ["iris", "wine"], 1
    for name in args.sets:
        SETS[name]()
    return args
