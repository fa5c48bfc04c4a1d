// What happens between two pieces of the timeline: recorded moves, and then transfers.
//
// The laws are those of `system/movements.py` and `system/moving.py`. A leg is a number of pieces
// here. Where replicas have times of their own, so have their legs, and each lane takes part only
// in the pieces of its own.

#if CARRIES_OUT_INSTANTS

struct Sampler : Stepper {
    // The piece that is to be taken next, and whether the last launch paused within it.
    Whole next_piece;
    bool is_within_a_piece;

    INLINE Sampler(const Launch& launch, Workspace& space, int first) : Stepper(launch, space, first) {
        is_within_a_piece = header(PROGRESS) == PAUSED;
        next_piece = is_within_a_piece ? recalled(NEXT_PIECE) : to_whole(to_real(edge(0)));
    }

    INLINE void save() {
        Stepper::save();
        remember(NEXT_PIECE, next_piece);
    }

    // The least of some lanes' `begin`, and the greatest of their `end`.
    struct Span {
        int begin = 2147483647, end = 0;

        INLINE Span(Mask among, Whole begins, Whole ends) {
            each_lane_where(among & (begins < ends), [&](int lane) {
                begin = lesser(begin, lane_of(begins, lane));
                end = greater(end, lane_of(ends, lane));
            });
        }
    };

    // Recorded moves.

    // How many of each place are among `wanted` who are drawn without replacement from all.
    // No round favours anyone, so all samples of the right size are equally likely.
    INLINE void draw_movers(int places, const Whole* present, Whole everyone, Whole wanted, const Key& key, Whole* taken) {
        for (int place = 0; place < places; place++) taken[place] = 0;
        Whole missing = wanted;
        for (unsigned round = 0; any_of(missing != 0); round++) {
            // Where too many have been taken, some of those go back.
            Mask are_too_few = missing > 0;
            Whole so_far = wanted - missing;
            Real pool = to_real(choose(are_too_few, everyone - so_far, so_far));
            Whole gap = choose(are_too_few, missing, -missing);
            Mask in_bulk = gap > FEW_MOVERS, is_open = (gap > 0) & unless(in_bulk);
            Mark mark(quick(key, Word(round * places)), pool);
            for (int place = 0; place < places; place++) {
                Whole able = choose(are_too_few, present[place] - taken[place], taken[place]);
                Mask is_picked = is_open & mark.is_reached_by(to_real(able));
                is_open = is_open & unless(is_picked);
                Whole drawn = one_where(is_picked);
                if (any_of(in_bulk)) {
                    Real chance = choose(in_bulk, to_real(gap) / pool, Real(0.f));
                    drawn += binomial(quick(key, Word(round * places + place)), able, chance);
                }
                drawn = choose(are_too_few, drawn, -drawn);
                taken[place] += drawn;
                missing -= drawn;
            }
        }
    }

    INLINE void carry_out_row(const Movement& movement, int row, Mask acts, const Key& for_rows) {
        int source = table(movement.sources + row), target = table(movement.targets + row);
        Whole wanted = choose(acts, Whole(table(movement.counts + row)), Whole(0));
        if (source < 0) {
            add(count(movement.into, target * GROUPS), wanted);
            return tally(movement.arrivals, target * GROUPS, wanted);
        }
        int places = movement.compartments * GROUPS;
        auto residents = [&](int site, int place) -> Whole& {
            return count(table(movement.among + place / GROUPS), site * GROUPS + place % GROUPS);
        };
        Whole present[MOST_PLACES], taken[MOST_PLACES], everyone = 0;
        for (int place = 0; place < places; place++) add(everyone, present[place] = residents(source, place));
        Whole movers = lesser(wanted, greater(everyone, 0));
        if (any_of(movers < wanted)) tally(movement.missing, source * GROUPS, wanted - movers);
        draw_movers(places, present, everyone, movers, turned(for_rows, (unsigned)row), taken);
        for (int place = 0; place < places; place++) {
            residents(source, place) -= taken[place];
            if (target < 0) continue;
            add(residents(target, place), taken[place]);
            tally(movement.arrivals, target * GROUPS + place % GROUPS, taken[place]);
        }
    }

    APART void carry_out_moves(int which, int piece) {
        auto edge_of = [&](int k) {
            return to_whole(edge_of_rows(4 * which + 2 * k, piece)) * ROWS_A_BLOCK + to_whole(edge_of_rows(4 * which + 2 * k + 1, piece));
        };
        Whole begins = edge_of(0), ends = edge_of(1);
        Span rows(goes, begins, ends);
        if (rows.begin >= rows.end) return;
        spend(TERMS_A_VISIT * MOST_PLACES * (rows.end - rows.begin));
        Key for_rows = {word_at(MOVEMENT_LABELS + 4 * which, 0), word_at(MOVEMENT_LABELS + 4 * which + 2, 0)};
        once([&] {
            for (int row = rows.begin; row < rows.end; row++)
                carry_out_row(MOVEMENT[which], row, goes & (begins <= row) & (ends > row), for_rows);
        });
    }

    // Transfers. They all read the counts from before the instant, so nobody moves twice.

    // Up or down at random, which keeps the mean. One that does not fit comes out negative.
    INLINE Whole rounded(Word word, Real amount) {
        Real whole = floor_of(amount);
        Whole n = to_whole(lesser(whole, 2.147e9f)) + one_where(uniform(word) < amount - whole);
        return choose(whole < 2.147e9f, n, Whole(-2147483647 - 1));
    }

    INLINE void transfer_at(int cell, const Mask* is_due) {
        constexpr int DRAWS = TRANSFER_DRAWS ? TRANSFER_DRAWS : 1;
        Real amount[DRAWS];
        amounts(cell, amount);
        Mask has_work = everywhere(false);
        for (int k = 0; k < TRANSFERS; k++) has_work = has_work | (is_due[k] & !(amount[k] == 0.f));
        if (!any_of(has_work)) return;

        // By the first draw from each source: who was there, and the share that none has asked for.
        Whole there[DRAWS], moved[DRAWS];
        Real unclaimed[DRAWS];
        for (int k = 0; k < TRANSFER_DRAWS; k++) {
            there[k] = TRANSFER[k].source < 0 ? Whole(1) : count(TRANSFER[k].source, cell);
            unclaimed[k] = 1.f;
        }
#pragma unroll 8
        for (int k = 0; k < TRANSFER_DRAWS; k++) {
            const Transfer& transfer = TRANSFER[k];
            Real asked = amount[transfer.index];
            Mask is_sound = (asked >= 0.f) & (asked <= (transfer.is_by_chance ? 1.000001f : INFINITE));
            suspect_event(is_due[transfer.index] & unless(is_sound) & (there[k] > 0), FIRST_TRANSFERS_FAULT + transfer.index);
            asked = choose(is_due[transfer.index] & is_sound, asked, Real(0.f));
            moved[k] = 0;
            if (!any_of((asked > 0.f) & (there[k] > 0))) continue;
            Word word = word_for(TRANSFER_LABELS + 2 * k, cell);
            if (transfer.source < 0) {
                moved[k] = rounded(word, asked);
                continue;
            }
            Whole& left = count(transfer.source, cell);
            Real& free = unclaimed[transfer.first_rival];
            if (transfer.is_by_chance) {
                // Shares that add up to 1 within rounding leave nobody behind.
                Real chance = ratio(asked, free);
                Mask takes_all = (chance > 1 - 1e-6f) | ((asked > 0.f) & (free <= 0.f));
                moved[k] = binomial(word, left, choose(takes_all, Real(1.f), chance));
                free -= asked;
            } else {
                moved[k] = lesser(rounded(word, lesser(asked, 2.1e9f)), left);
                free -= ratio(to_real(moved[k]), to_real(there[k]));
            }
            left -= moved[k];
        }
        for (int k = 0; k < TRANSFER_DRAWS; k++) {
            if (TRANSFER[k].target >= 0) add(count(TRANSFER[k].target, cell), moved[k]);
            tally(TRANSFER[k].tally, cell, moved[k]);
        }
    }

    APART void carry_out_transfers(int piece) {
        Mask are_due[TRANSFERS ? TRANSFERS : 1];
        bool is_any_due = false;
        for (int k = 0; k < TRANSFERS; k++) is_any_due |= any_of(are_due[k] = goes & (is_due(k, piece) > 0.f));
        if (!is_any_due) return;
        near_the_outbreak([&] {
            amounts_sums();
            each_cell([&](int cell) { transfer_at(cell, are_due); });
        });
        settle_faults(goes, time);
    }

    // Through the pieces before one. Gives false if it must pause before the end.
    INLINE bool advance(Precise last) {
        Whole ends = to_whole(to_real(last));
        Span pieces(is_live(), next_piece, ends);
        for (int piece = pieces.begin; piece < pieces.end; piece++) {
            Mask takes_part = (next_piece == piece) & (ends > piece);
            auto in_steps = [&](int edge) { return to_precise(edge_in_steps(0, edge)) + to_precise(edge_in_steps(1, edge)); };
            if (!is_within_a_piece) now = choose(takes_part, in_steps(piece), now);
            is_within_a_piece = false;
            if (!Stepper::advance(choose(takes_part, in_steps(piece + 1), now))) return false;

            Precise instant = to_precise(edge_in_time(0, piece + 1)) + to_precise(edge_in_time(1, piece + 1));
            goes = takes_part & is_live();
            if (!any_of(is_live()) || is_interrupted()) break;
            begin_step(instant);
            time = to_real(instant);
            for (int which = 0; which < MOVEMENTS; which++) carry_out_moves(which, piece);
            if (TRANSFERS) carry_out_transfers(piece);
            settle_overflow();
            watch(goes, instant);
            next_piece += one_where(takes_part);
        }
        return true;
    }
};

#else
using Sampler = Stepper;
#endif
