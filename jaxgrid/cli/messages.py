"""The library's messages name its keywords; on the command line they are flags."""

import re

FLAGS = {
    r"dayfirst=True or False": "--date-order dmy or mdy",
    r"If (the rows are different sites|each is a site), pass space=": (
        "For counts by site, give a model file"
    ),
    r"pass space=": "give a model file with the sites",
    r"Name the column of counts,": "Name the column of counts with --column,",
    r"Check the population and the share reported": "Check --population and --reporting",
    r"Check population and reporting": "Check --population and --reporting",
    r"(give|as) reference_date": r"\1 --round",
    r"\b(target|location)=": r"--\1",
    r"more starts or a larger max_steps": "more --starts or a larger --max-steps",
    r"Try another guess": "Try another guess (--beta, --alpha)",
    r'method="bootstrap"': "--intervals bootstrap",
    r"pass an earlier t0 or start date": "pass an earlier --start",
    r"only noise\.Gaussian": "only --noise gaussian",
    r"Fix it, or add": "Leave it out of --fit, or add",
    r"If it too covers (\S+), put a row of NaN that long before it": (
        r"If it too covers \1, pass --interval \1"
    ),
    r"their column in group=": "their column with --group and a model file",
    r"\bline_list=True": "--line-list",
    r"\bcumulative=True": "--cumulative",
    r'\b(decimal|weeks|interval|negative|absent)="([^"]*)"': r"--\1 \2",
    r"\b(interval|coarsen|absent)=(?=\d)": r"--\1 ",
    r"\b(time|store|sheet|where|missing|start)=(?=[ ,.]|$)": r"--\1",
}


def with_flags(message: str) -> str:
    """A message, with each keyword of the library's as the flag that stands for it."""
    for keyword, flag in FLAGS.items():
        message = re.sub(keyword, flag, message)
    return message
