# shellcheck shell=bash
# Starts the core, switches a transfer and stops it, $CUTTHRU_QEMU_ROUNDS times. The default is 50.

run_case() {
    local round
    start_edges edge1 edge2
    for ((round = 1; round <= ${CUTTHRU_QEMU_ROUNDS:-50}; round++)); do
        say "Round $round"
        start_core
        # Enough frames for the card's rings to go round.
        transfer 1000000
        assert_no_faults
        stop_core
    done
}
