// Random words from a key and a counter, and numbers from words, as in `jaxgrid/random/bits.py`.

template <class W> struct KeyOf { W first, second; };
using Key = KeyOf<Word>;

// Threefry-2x32 (Salmon et al., 2011): an independent key for each pair of words.
static APART Key derive(const Key& key, Word a, Word b) {
    Word parts[3] = {key.first, key.second, key.first ^ key.second ^ 0x1BD11BDAu};
    auto round = [&](int rotation) {
        a += b;
        b = ((b << rotation) | (b >> (32 - rotation))) ^ a;
    };
    a += parts[0];
    b += parts[1];
#pragma unroll
    for (unsigned group = 1; group <= 5; group++) {
        if (group % 2) round(13), round(15), round(26), round(6);
        else round(17), round(29), round(16), round(24);
        a += parts[group % 3];
        b += parts[(group + 1) % 3] + group;
    }
    return {a, b};
}

// A word for each counter, by Wellons's hash triple32. The key must itself be random.
template <class W> INLINE W quick(const KeyOf<W>& key, Like<W> counter) {
    W x = counter + key.first;
    x = (x ^ (x >> 17)) * 0xED5AD4BBu;
    x = ((x ^ (x >> 11)) + key.second) * 0xAC4C1B51u;
    x = (x ^ (x >> 15)) * 0x31848BABu;
    return (x ^ (x >> 14)) + counter;
}

// Another key for `quick`, for each label.
template <class Label> INLINE Key turned(const Key& key, Label label) {
    KeyOf<Label> one = {0x243F6A88u, 0x85A308D3u};
    KeyOf<Label> other = {0x13198A2Eu, 0x03707344u};
    return {key.first + quick(one, label), key.second + quick(other, label)};
}

// In (0, 1], with steps of 2^-31 near zero, where rare events are looked for.
template <class W> INLINE auto uniform(W word) {
    return (to_real(bits_of(word >> 1)) + 0.5f) * 0x1p-31f;
}

// log((1 + s) / (1 - s)), for s up to 0.18.
template <class R> INLINE R twice_artanh(R s) {
    return s * polynomial(s * s, 2.f, 2.f / 3, 2.f / 5, 2.f / 7);
}

// The logarithm of a positive number, to a float's precision.
template <class R> INLINE R quick_log(R x) {
    auto exponent = (bits_of(x) - 0x3F3504F3) >> 23;
    R mantissa = from_bits(bits_of(x) - exponent * (1 << 23));
    return to_real(exponent) * 0.69314718f + twice_artanh((mantissa - 1.f) / (mantissa + 1.f));
}

// log(1 - x), also for a tiny x.
template <class R> INLINE R log_of_one_less(R x) {
    return choose(x < 0.25f, twice_artanh(x / (x - 2.f)), quick_log(greater(1.f - x, 0x1p-24f)));
}

template <class W> INLINE auto exponential(W word) { return -quick_log(uniform(word)); }

// A standard normal by inversion, right to 5e-4 up to 3. It ends at ±5.4.
static INLINE Real normal(Word word) {
    Real x = to_real(bits_of(word)) * 0x1p-31f;
    // Read as an integer, a float is its own logarithm, but for a term in its mantissa.
    Whole bits = greater(bits_of(1.f - x * x), 0x34000000);
    Real mantissa = to_real(bits & 0x7FFFFF) * 0x1p-23f;
    Real bend = (mantissa - mantissa * mantissa) * polynomial(mantissa, LOG_SERIES);
    return x * polynomial(127.f - to_real(bits) * 0x1p-23f - bend, QUANTILE_SERIES);
}

// The normal quantile to a float's precision, with the fitted coefficients of Giles (2011).
static INLINE Real exact_normal(Word word) {
    Real x = (to_real(bits_of(word) >> 8) + 0.5f) * 0x1p-23f;
    Real w = -quick_log((1.f - x) * (1.f + x));
    Real slope = polynomial(w - 2.5f, 1.50140941f, 0.246640727f, -4.17768164e-3f, -1.25372503e-3f,
                            2.1858087e-4f, -4.39150654e-6f, -3.5233877e-6f, 3.43273939e-7f,
                            2.81022636e-8f);
    if (any_of(w >= 5.f)) {
        Real tail = polynomial(sqrt_of(w) - 3.f, 2.83297682f, 1.00167406f, 9.43887047e-3f,
                               -7.6224613e-3f, 5.73950773e-3f, -3.67342844e-3f, 1.34934322e-3f,
                               1.00950558e-4f, -2.00214257e-4f);
        slope = choose(w >= 5.f, tail, slope);
    }
    return 1.41421356f * x * slope;
}

// A point drawn evenly from a range, in a coarse part and a fine one. The rates are taken from the
// coarse part one by one, so all 32 bits count and no event is too rare to be drawn.
struct Mark {
    Real coarse, fine;

    INLINE Mark(Word word, Real length)
        : coarse(to_real(bits_of(word >> 18)) * (length * 0x1p-14f)),
          fine((to_real(bits_of(word & 0x3FFFFu)) + 0.5f) * (length * 0x1p-32f)) {}

    // Whether the point lies within this rate or one before it.
    INLINE Mask is_reached_by(Real rate) {
        coarse -= rate;
        return coarse < -fine;
    }
};
