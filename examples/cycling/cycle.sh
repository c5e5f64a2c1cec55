#!/bin/sh
# Run every member for three hours, analyse their restart files, and go on from those.
set -eu
now=2024-07-01_12
from=members

for next in 2024-07-01_15 2024-07-01_18 2024-07-01_21 2024-07-02_00; do
    for member in "$from"/*/; do
        run=forecast/$(basename "$member")
        mkdir -p "$run"
        cp "$member/restart_$now.nc" "$run"
        printf '&time_control start_date="%s:00:00" end_date="%s:00:00" /\n' "$now" "$next" \
            > "$run/namelist.input"
        (cd "$run" && ../../template/model)
    done
    pykalman900 analyse forecast/*/"restart_$next.nc" --variables o3,no2 \
        --observations readings.csv --stations stations.csv --withhold S01,S02,S03,S04,S05 \
        --radius-km O3=300,NO2=200 --influence NO2=no2,o3 --relaxation 0.5 --minimum 0 \
        --diagnostics "diagnostics/$next.csv" --output "analysis/$next"
    now=$next
    from=analysis/$next
done
