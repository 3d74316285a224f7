"""A made-up case for PEST: two wells, whose heads are linear in time."""

from pathlib import Path

NAME = "oname:hds_otype:lst_usecol:{}_time:{}"
OBSERVED = [("east", 10, 1.5, 1), ("west", 10, 7, 0), ("east", 20, 2.5, 1), ("west", 20, 8, 1)]
PARAMETERS = [
    "HK log factor 5.0 .1 1.0D+02 soil 1.0 0.0 1",
    "depth fixed factor 3 1 9 soil 2.0 1.0 1",
    "rech none relative 0.5 -1 2 flux -1.0 10.0 1  # shifted for the model",
    "vk tied factor 0.5 .01 10 soil 1.0 0.0 1",
]
OBSERVATIONS = [f"{NAME.format(*row[:2])} {row[2]} {row[3]} heads" for row in OBSERVED]
CLASSIC = """\
pcf
* control data
restart estimation
4 4 2 0 1
1 1 single point 1 0 0
* parameter groups
soil relative 0.01 0.0 switch 2.0 parabolic
flux relative 0.01 0.0 switch 2.0 parabolic
* parameter data
{}
vk hk
* observation groups
heads
* observation data
{}
* model command line
touch was-run
* model input/output
in.tpl .\\in.txt
"heads file.ins" out/heads.txt
++ies_num_reals(3)
""".format("\n".join(PARAMETERS), "\n".join(OBSERVATIONS))
EXTERNAL = {
    "case.pst": """\
# written by a script
pcf version=2
* control data keyword
noptmax 0
* parameter data external
tables\\soil.csv
tables/flux.dat sep w missing_values none_given
* observation data external
obs.csv sep=;
* model command line
touch was-run
* model input external
in.csv
* model output external
out.csv
""",
    "tables/soil.csv": (
        "parnme,partrans,parval1,parlbnd,parubnd,pargp,scale,offset,partied,name\n"
        'HK,log,5.0,0.1,100.0,soil,1.0,0.0,,"sand, fine"\n'
        "depth,fixed,3,1,9,soil,2,1,,\nvk,tied,0.5,0.01,10,soil,,,hk,\n"
    ),
    "tables/flux.dat": (
        "NAME transform value upper_bound lower_bound group scale offset partied\n"
        "rech  none      0.5   2           -1          flux  -1    10     none_given\n"
    ),
    "obs.csv": "\n".join(["name value weight group", *OBSERVATIONS]).replace(" ", ";"),
    "in.csv": "pest_file,model_file\nin.tpl,./in.txt\n",
    "out.csv": "pest_file,model_file\nheads file.ins,out/heads.txt\n",
}
FORMS = {"classic": {"case.pst": CLASSIC}, "external": EXTERNAL}


def write(folder, files):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(exist_ok=True)
        Path(folder, name).write_text(text)
