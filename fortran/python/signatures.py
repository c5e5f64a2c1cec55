"""Write the f2py signature file for one precision: ``signatures.py MODULE KIND OUTPUT``.

An argument's name fixes its type and shape in every routine. Sizes are hidden from Python and
follow the other arguments, in the order of ``SIZES``. Arrays are in C order, so an ensemble of
shape (members, n) reaches Fortran as (n, members) with no copy.
"""

import sys
from pathlib import Path

PREDICT = "report hook tangent step variances noise"
CORRECT = "report hook tangent step y error known"
OBSERVE = "report hook tangent step"
RUN = "report hook tangent sensor sensor_tangent step variances noise series error"
RUN += " means spreads densities"
ANALYSIS = "options points rows starts sites period past"
ROUTINES = {
    "ekf_predict": f"{PREDICT} state blocks",
    "ekf_correct": f"{CORRECT} state blocks",
    "rrsqrtkf_predict": f"{PREDICT} state root modes weights",
    "rrsqrtkf_correct": f"{CORRECT} state root modes weights",
    "advance_modes": f"{OBSERVE} state root",
    "join_link": f"{OBSERVE} state prior whole_noise transform links",
    "analyse_link": f"{OBSERVE} y error state transform links",
    "smooth_backwards": "links shift transform moments",
    "smooth_with_lag": "links transforms moments",
    "ensemble_predict": f"{PREDICT} members seed modes weights",
    "ensemble_correct": f"{CORRECT} members seed modes weights {ANALYSIS} history",
    "ekf_run": f"{RUN} state covariance link_noise chain chain_modes chain_transforms",
    "ensemble_run": f"{RUN} members seed {ANALYSIS} history shrinkages",
    "ekf_observe": f"{OBSERVE} state blocks images",
    "rrsqrtkf_observe": f"{OBSERVE} state root images",
    "ensemble_observe": f"{OBSERVE} members seen",
    "ukf_root": "report variances noise root",
    "ukf_predict": f"{PREDICT} state root reach bend",
    "ukf_observe": f"{OBSERVE} state root reach bend images",
    "ukf_correct": f"{CORRECT} state root",
    "particle_densities": "report y error known period densities",
    "weighted_moments": "members shares mean variance",
    "resample": "report members shares jitter_shares bandwidths variances seed step",
    "analyse": f"report predicted y error members seed step {ANALYSIS}",
    "nearest": "options points rows starts sites period nearest closeness",
    "group_places": "report options positions period found_points found_rows found_starts",
    "bound": "members minimum maximum raised",
    "gather": "members periods shares",
    "weights": "report predicted y error options seed left right",
    "log_density": "report y error known",
    "apply": "members inflation left right",
    "blocks": "report held",
    "mpi_library": "report",
    "draw": "report state variances noise seed members",
    "reduce": "report root modes weights",
    "factor": "report covariance rounding",
    "direct_correct": "report crossed expected y estimate covariance",
    "first_nonfinite": "members column",
    "copy": "original duplicate",
    "moments": "members mean variance",
    "mode_variance": "root variance",
    "transport": "report members emission inflow spacing thickness u v kh kz duration sun "
    "recirculation limited",
    "transport_adjoint": "report members pulls spacing thickness u v kh kz duration recirculation",
    "add_noise": "report variances noise seed step members",
    "perturbations": "seed step draws",
    "settle": "members prior options seed step history",
    "runoff": "basin network inputs",
    "penkf": "report rain mixing ar1 wetness gauge_error count seed estimates",
    "lorenz": "members about system derivative substeps dt parameters",
    "diffusivity": "z hour wind_speed night_height day_height profile",
}
SIZES = ["n", "m", "nv", "q", "p", "r", "nw", "nr", "nc", "nx", "ny", "nz", "k"]
SIZES += ["d", "dv", "dy", "np", "nl", "ns", "lag", "nh"]
STATE, DOUBLE = "real(kind={kind})", "real(kind=8)"

# "inout" makes f2py refuse an array that it would have to copy.
ARRAYS = {
    "report": ("integer(kind=1)", "inout", "*"),
    "state": (STATE, "inout", "n"),
    "original": (STATE, "in", "n"),
    "duplicate": (STATE, "inout", "n"),
    "covariance": (DOUBLE, "inout", "n,n"),
    "estimate": (DOUBLE, "inout", "n"),
    "crossed": (DOUBLE, "inout", "p,n"),
    "expected": (DOUBLE, "in", "p,p"),
    "blocks": (DOUBLE, "inout", "nc,nr"),
    "held": ("integer", "inout", "2,n"),
    "root": (STATE, "inout", "m,n"),
    "members": (STATE, "inout", "m,n"),
    "variances": (DOUBLE, "in", "nv"),
    "noise": (STATE, "in", "q,n"),
    "weights": (STATE, "in", "nw"),
    "predicted": (DOUBLE, "in", "m,p"),
    "y": (DOUBLE, "in", "p"),
    "error": (DOUBLE, "in", "r,p"),
    "known": (DOUBLE, "in", "k,p"),
    "series": (DOUBLE, "in", "k,p"),
    "means": (STATE, "inout", "k,n"),
    "spreads": (STATE, "inout", "k,n"),
    "densities": (DOUBLE, "inout", "k"),
    "shift": (DOUBLE, "inout", "m"),
    "transform": (DOUBLE, "inout", "m,m"),
    "transforms": (DOUBLE, "in", "nh,m,m"),
    "whole_noise": (DOUBLE, "in", "q,m"),
    "links": (DOUBLE, "inout", "k,nc,m"),
    "moments": (DOUBLE, "inout", "2,nh,m"),
    "link_noise": (DOUBLE, "in", "nw,n"),
    "chain": (DOUBLE, "inout", "lag,nc,n"),
    "chain_modes": ("integer", "inout", "lag"),
    "chain_transforms": (DOUBLE, "inout", "nh,n,n"),
    "left": (DOUBLE, "inout", "k,m"),
    "right": (DOUBLE, "inout", "k,m"),
    "options": ("integer(kind=1)", "in", "*"),
    "positions": (DOUBLE, "in", "n,k"),
    "found_points": (DOUBLE, "inout", "n,dv"),
    "found_rows": ("integer", "inout", "n"),
    "found_starts": ("integer", "inout", "n+1"),
    "points": (DOUBLE, "in", "np,dv"),
    "rows": ("integer", "in", "nl"),
    "starts": ("integer", "in", "np+1"),
    "sites": (DOUBLE, "in", "ns,dy"),
    "period": (DOUBLE, "in", "d"),
    "nearest": ("integer", "out", "ns"),
    "closeness": (DOUBLE, "out", "ns"),
    "past": (STATE, "inout", "lag,m,n"),
    "history": (DOUBLE, "inout", "2,nh"),
    "shrinkages": (DOUBLE, "inout", "k,2"),
    "seen": (STATE, "inout", "m,p"),
    "images": (DOUBLE, "inout", "k,p"),
    "periods": (DOUBLE, "in", "n"),
    "shares": (DOUBLE, "in", "m"),
    "jitter_shares": (DOUBLE, "in", "m"),
    "bandwidths": (DOUBLE, "in", "n"),
    "minimum": (STATE, "in", "n"),
    "maximum": (STATE, "in", "n"),
    "raised": ("integer", "out", "2"),
    "mean": (STATE, "out", "n"),
    "variance": (STATE, "out", "n"),
    "emission": (STATE, "in", "m,k,ny,nx"),
    "inflow": (STATE, "in", "m,k,ny,nx"),
    "about": (STATE, "in", "q,n"),
    "basin": (STATE, "inout", "m, 8,n"),
    "network": ("integer", "in", "2,n"),
    "inputs": (DOUBLE, "in", "m,14,n"),
    "rain": (DOUBLE, "in", "3,p,n"),
    "mixing": (DOUBLE, "in", "2,k,k"),
    "estimates": (DOUBLE, "inout", "4,p,n"),
    "pulls": (STATE, "inout", "2,m,ny,nx"),
    "prior": (STATE, "in", "n"),
    "draws": (DOUBLE, "inout", "m,p"),
    "parameters": (DOUBLE, "in", "4"),
    "thickness": (DOUBLE, "in", "nz"),
    "u": (DOUBLE, "in", "nz,ny,nx+1"),
    "v": (DOUBLE, "in", "nz,ny+1,nx"),
    "kz": (DOUBLE, "in", "nz"),
    "z": (DOUBLE, "in", "n"),
    "profile": (DOUBLE, "out", "n"),
}
SCALARS = {
    "hook": "external",
    "sensor": "external",
    "sensor_tangent": "integer ::",
    "column": "integer, intent(out) ::",
    "seed": "integer(kind=8) ::",
    **dict.fromkeys(["tangent", "step", "modes", "limited"], "integer ::"),
    **dict.fromkeys(["system", "derivative", "substeps", "count"], "integer ::"),
}

CALLBACK = """subroutine hook(step, offset, n, k, p, n_about, columns, output, about, raised)
integer :: step, offset
integer, intent(hide) :: n, k, p, n_about
real(kind={kind}), intent(c, in), dimension(k,n) :: columns
real(kind={kind}), intent(c, in), dimension(k,p) :: output
real(kind={kind}), intent(c, in), dimension(n_about) :: about
integer, intent(out) :: raised
end subroutine hook
"""
HEAD = """python module {module}__user__routines
interface
{callbacks}end interface
end python module {module}__user__routines

python module {module}
usercode '''
int pk_bind_scipy_blas(void);
'''
interface
usercode '''
if (pk_bind_scipy_blas() < 0) return NULL;
'''
"""


def hidden_size(size: str, uses: list[tuple[str, str]]) -> str:
    """A size is read off the first input array that has it, and the others must agree."""
    arrays = ",".join(dict.fromkeys(array for array, _ in uses))
    checks = "".join(f", check({extent}=={size})" for _, extent in uses[1:])
    return f"integer, intent(hide), depend({arrays}){checks} :: {size} = {uses[0][1]}"


def routine(name: str, arguments: list[str]) -> str:
    """One routine's signature."""
    lines, sizes = [], {}
    for argument in arguments:
        if argument not in ARRAYS:
            lines.append(f"{SCALARS.get(argument, f'{DOUBLE} ::')} {argument}")
            continue
        kind, intent, shape = ARRAYS[argument]
        extents = shape.split(",")
        for axis, extent in enumerate(extents):
            size, _, more = extent.partition("+")
            if size in SIZES and intent != "out":
                # f2py takes a stated extent of 0 for 1, so extents are left open and then compared.
                extents[axis] = ":"
                found = f"shape({argument}, {axis})" + f"-{more}" * bool(more)
                sizes.setdefault(size, []).append((argument, found))
        lines.append(f"{kind}, intent(c, {intent}), dimension({','.join(extents)}) :: {argument}")
    hidden = [size for size in SIZES if size in sizes]
    return "\n".join(
        [
            f"subroutine {name}({', '.join(arguments + hidden)})",
            *(["use {module}__user__routines"] if "hook" in arguments else []),
            f"intent(c) {name}",
            f"fortranname py_{name}",
            "threadsafe",
            *lines,
            *(hidden_size(size, sizes[size]) for size in hidden),
            f"end subroutine {name}\n",
        ]
    )


if __name__ == "__main__":
    module, real_kind, output = sys.argv[1:]
    body = "".join(routine(name, text.split()) for name, text in ROUTINES.items())
    template = HEAD + body + "end interface\nend python module {module}\n"
    callbacks = (CALLBACK + CALLBACK.replace("hook", "sensor")).format(kind=real_kind)
    Path(output).write_text(template.format(module=module, kind=real_kind, callbacks=callbacks))
