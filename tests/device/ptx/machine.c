/* A model of an NVIDIA GPU, which runs the instructions that assembler.py makes from PTX.
 *
 * Each thread runs alone until it needs its warp (a shuffle, say) or its whole program (a barrier). Threads, warps
 * and programs take their turns in ascending or descending order, so a result that depends on the order differs
 * between two runs. Every access to global memory is also checked for bounds and for races.
 *
 * Not modelled: machine code, caches, timing, and the error of approximate instructions.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef uint64_t Word; /* A register. The bits above its width are ignored when it is read. */
enum { LANES = 32, MOST_WARPS = 32 };

/* The Python side reads these three lists by name. */
enum Opcode {
    MOV, SELP, ADD, SUB, MUL, MAD, MUL_HI, DIV, REM, NEG, ABS, MIN, MAX, SETP, AND, OR, XOR, NOT, SHL, SHR,
    SHF_L, SHF_R, BFE, BFI, PRMT, LOP3, POPC, CLZ, BREV,
    F_ADD, F_SUB, F_MUL, F_DIV, F_FMA, F_NEG, F_ABS, F_MIN, F_MAX, F_SETP, F_COPYSIGN, F_SQRT, F_RSQRT, F_RCP,
    F_RCP_UPPER, F_EX2, F_LG2, F_RNI, F_RZI, F_RMI, F_RPI, F_RESIZE, F_FROM_INTEGER, F_TO_INTEGER,
    LD_GLOBAL, ST_GLOBAL, LD_SHARED, ST_SHARED, BRA,
    /* From here on an instruction waits for the other threads of its warp. */
    RET, BAR, BAR_WARP, SHFL_BFLY, SHFL_IDX, SHFL_UP, SHFL_DOWN, REDUX, VOTE_BALLOT, MMA, LDMATRIX
};
enum Fault { NONE, OUT_OF_BOUNDS, MISALIGNED, RACE_BETWEEN_THREADS, RACE_BETWEEN_PROGRAMS, DIVERGENT_WAIT };
enum Special { THREAD_ID, PROGRAM_ID, LANE_ID, WARP_ID };

typedef struct {
    int32_t opcode, bits, is_signed, flushes; /* flushes: subnormal numbers count as zero */
    int32_t guard, guard_value;               /* it runs if this register has this value */
    int32_t cost, detail;                     /* cost: 0 for the later parts of one PTX instruction */
    int32_t operands[6];                      /* registers, the result first */
} Instruction;

typedef struct { int32_t time, program, thread; } Access; /* time 0: there has been none */
typedef struct { Access store, loads[2]; } History;
typedef struct { Word start, bytes, item_shift; History *histories; } Buffer;

typedef struct {
    const Instruction *code;
    const Word *initial; /* registers, which include the constants and the arguments */
    const Buffer *buffers;
    int64_t registers, num_buffers, shared_bytes, warps, first_program, programs, descending;
    int64_t warp_instructions, barriers, bytes_accessed, fault, fault_at; /* results */
} Launch;

typedef struct { Word *registers; const Instruction *at; } Thread;

typedef struct {
    Launch *launch;
    Thread *threads;
    char *shared;
    int32_t id, clock, last_barrier, last_warp_barrier[MOST_WARPS];
} Program;

/* ---- Numbers ---- */

static inline Word extend(Word x, int bits, int is_signed) {
    x <<= 64 - bits;
    return is_signed ? (Word)((int64_t)x >> (64 - bits)) : x >> (64 - bits);
}

static inline int is_less(Word a, Word b, int is_signed) { return is_signed ? (int64_t)a < (int64_t)b : a < b; }

static inline double to_real(Word x, int bits, int flushes) {
    union { Word word; double wide; float narrow; } cast = {x};
    if (bits == 64) return cast.wide;
    return flushes && fpclassify(cast.narrow) == FP_SUBNORMAL ? copysign(0, cast.narrow) : cast.narrow;
}

/* Rounding a float64 sum, product, quotient or root to float32 gives the correctly rounded float32 one. */
static inline Word from_real(double x, int bits, int flushes) {
    union { Word word; double wide; float narrow; } cast = {0};
    if (bits == 64) cast.wide = x;
    else cast.narrow = flushes && fpclassify((float)x) == FP_SUBNORMAL ? copysign(0, x) : x;
    return cast.word;
}

static Word saturated(double x, int bits, int is_signed) {
    double limit = ldexp(1, bits - is_signed);
    Word most = ~(Word)0 >> (64 - bits + is_signed);
    if (isnan(x) || (x < 0 && !is_signed)) return 0;
    return x >= limit ? most : x <= -limit ? ~most : is_signed ? (Word)(int64_t)x : (Word)x;
}

static Word permuted_bytes(Word pair, Word selectors) {
    Word result = 0;
    for (int k = 0; k < 4; k++, selectors >>= 4) {
        uint8_t byte = pair >> 8 * (selectors & 7);
        result |= (Word)(selectors & 8 ? (byte >> 7) * 0xff : byte) << 8 * k;
    }
    return result;
}

static Word by_truth_table(Word a, Word b, Word c, Word table) {
    Word result = 0;
    for (int row = 0; row < 8; row++)
        if (table >> row & 1) result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
    return result;
}

static Word reversed(Word x, int bits) { return bits ? (x & 1) << (bits - 1) | reversed(x >> 1, bits - 1) : 0; }

/* ---- Memory ---- */

static void fail(Program *program, const Instruction *at, enum Fault fault) {
    Launch *launch = program->launch;
    if (!launch->fault) launch->fault = fault, launch->fault_at = at - launch->code;
}

/* Whether an earlier access is not ordered before this thread's by a barrier, and if so of which kind it is. */
static inline enum Fault conflict(const Program *program, Access earlier, int thread) {
    if (!earlier.time) return NONE;
    if (earlier.program != program->id) return RACE_BETWEEN_PROGRAMS;
    int warp = thread / LANES;
    int barrier = earlier.thread / LANES == warp ? program->last_warp_barrier[warp] : program->last_barrier;
    return earlier.thread == thread || earlier.time < barrier ? NONE : RACE_BETWEEN_THREADS;
}

static void *in_global(Program *program, const Instruction *at, int thread, Word address, int stores) {
    Launch *launch = program->launch;
    for (const Buffer *buffer = launch->buffers; buffer < launch->buffers + launch->num_buffers; buffer++) {
        if (address - buffer->start >= buffer->bytes) continue;
        History *history = buffer->histories + ((address - buffer->start) >> buffer->item_shift);
        Access now = {program->clock, program->id, thread};
        enum Fault race = conflict(program, history->store, thread);
        if (stores) {
            for (int k = 0; k < 2 && !race; k++) race = conflict(program, history->loads[k], thread);
            history->store = now;
        } else { /* A load that is still unordered is kept beside this one. */
            history->loads[conflict(program, history->loads[0], thread) != NONE] = now;
        }
        if (race) fail(program, at, race);
        launch->bytes_accessed += at->bits / 8;
        return (void *)address;
    }
    fail(program, at, OUT_OF_BOUNDS);
    return NULL;
}

static void *in_shared(Program *program, const Instruction *at, uint32_t address, int bytes) {
    if ((int64_t)address + bytes <= program->launch->shared_bytes) return program->shared + address;
    fail(program, at, OUT_OF_BOUNDS);
    return NULL;
}

/* The operands are the value, a base and an offset. The detail is the alignment. */
static void access_memory(Program *program, const Instruction *at, int thread, Word *registers) {
    Word *value = registers + at->operands[0], address = registers[at->operands[1]] + registers[at->operands[2]];
    int stores = at->opcode == ST_GLOBAL || at->opcode == ST_SHARED, bytes = at->bits / 8;
    if (address & (at->detail - 1)) fail(program, at, MISALIGNED);
    void *place = at->opcode >= LD_SHARED ? in_shared(program, at, address, bytes)
                                          : in_global(program, at, thread, address, stores);
    if (!place) return;
    memcpy(stores ? place : value, stores ? value : place, bytes == 8 ? 8 : bytes == 4 ? 4 : bytes);
    if (!stores) *value = extend(*value, at->bits, at->is_signed);
}

/* ---- One thread ---- */

#define RAW(k) registers[at->operands[k]]
#define INTEGER(k) extend(RAW(k), at->bits, at->is_signed)
#define REAL(k) to_real(RAW(k), at->bits, at->flushes)
#define COUNT(k) ((uint32_t)RAW(k))
#define PAIR (RAW(2) << 32 | COUNT(1))
#define GIVE(value) RAW(0) = (value); break
#define GIVE_REAL(value) GIVE(from_real(value, at->bits, at->flushes))

/* Runs a thread up to its next wait, and returns how many instructions that took. */
static int64_t run_thread(Program *program, int id) {
    Word *registers = program->threads[id].registers;
    int64_t count = 0;
    for (const Instruction *at = program->threads[id].at + 1;; at++) {
        count += at->cost;
        if ((int)(registers[at->guard] & 1) != at->guard_value) continue;
        switch (at->opcode) {
        case MOV: GIVE(INTEGER(1));
        case SELP: GIVE(RAW(3) & 1 ? RAW(1) : RAW(2));
        case ADD: GIVE(RAW(1) + RAW(2));
        case SUB: GIVE(RAW(1) - RAW(2));
        case MUL: GIVE(INTEGER(1) * INTEGER(2));
        case MAD: GIVE(INTEGER(1) * INTEGER(2) + RAW(3));
        case MUL_HI: GIVE(at->is_signed ? (Word)((__int128)(int64_t)INTEGER(1) * (int64_t)INTEGER(2) >> at->bits)
                                        : (Word)((unsigned __int128)INTEGER(1) * INTEGER(2) >> at->bits));
        case DIV: case REM: {
            Word a = INTEGER(1), b = INTEGER(2);
            Word quotient = !b ? ~(Word)0 : at->is_signed ? (Word)((__int128)(int64_t)a / (int64_t)b) : a / b;
            GIVE(at->opcode == DIV ? quotient : a - quotient * b);
        }
        case NEG: GIVE(-RAW(1));
        case ABS: GIVE((int64_t)INTEGER(1) < 0 ? -RAW(1) : RAW(1));
        case MIN: GIVE(is_less(INTEGER(1), INTEGER(2), at->is_signed) ? RAW(1) : RAW(2));
        case MAX: GIVE(is_less(INTEGER(1), INTEGER(2), at->is_signed) ? RAW(2) : RAW(1));
        /* The detail of a comparison has a bit for each outcome: less, equal, greater, unordered. */
        case SETP: GIVE(at->detail >> (is_less(INTEGER(1), INTEGER(2), at->is_signed) ? 0 : 1 + (INTEGER(1) != INTEGER(2))));
        case F_SETP: GIVE(at->detail >> (REAL(1) < REAL(2) ? 0 : REAL(1) == REAL(2) ? 1 : REAL(1) > REAL(2) ? 2 : 3));
        case AND: GIVE(RAW(1) & RAW(2));
        case OR: GIVE(RAW(1) | RAW(2));
        case XOR: GIVE(RAW(1) ^ RAW(2));
        case NOT: GIVE(~RAW(1));
        case SHL: GIVE(COUNT(2) < 64 ? RAW(1) << COUNT(2) : 0);
        case SHR: GIVE(COUNT(2) < 64 ? extend(INTEGER(1) >> COUNT(2), 64 - COUNT(2), at->is_signed)
                                     : -(Word)is_less(INTEGER(1), 0, at->is_signed));
        /* The detail of a funnel shift says whether its count wraps round, or else stops at 32. */
        case SHF_L: GIVE(PAIR << (at->detail ? COUNT(3) % 32 : COUNT(3) < 32 ? COUNT(3) : 32) >> 32);
        case SHF_R: GIVE(PAIR >> (at->detail ? COUNT(3) % 32 : COUNT(3) < 32 ? COUNT(3) : 32));
        case BFE: GIVE(COUNT(3) ? extend(INTEGER(1) >> COUNT(2), COUNT(3), at->is_signed) : 0);
        case BFI: {
            Word field = COUNT(4) ? extend(~(Word)0, COUNT(4), 0) << COUNT(3) : 0;
            GIVE((RAW(2) & ~field) | (RAW(1) << COUNT(3) & field));
        }
        case PRMT: GIVE(permuted_bytes(PAIR, RAW(3)));
        case LOP3: GIVE(by_truth_table(RAW(1), RAW(2), RAW(3), RAW(4)));
        case POPC: GIVE(__builtin_popcountll(INTEGER(1)));
        case CLZ: GIVE(INTEGER(1) ? __builtin_clzll(INTEGER(1)) - 64 + at->bits : at->bits);
        case BREV: GIVE(reversed(RAW(1), at->bits));

        case F_ADD: GIVE_REAL(REAL(1) + REAL(2));
        case F_SUB: GIVE_REAL(REAL(1) - REAL(2));
        case F_MUL: GIVE_REAL(REAL(1) * REAL(2));
        case F_DIV: GIVE_REAL(REAL(1) / REAL(2));
        case F_FMA: GIVE_REAL(at->bits == 64 ? fma(REAL(1), REAL(2), REAL(3)) : fmaf(REAL(1), REAL(2), REAL(3)));
        case F_NEG: GIVE_REAL(-REAL(1));
        case F_ABS: GIVE_REAL(fabs(REAL(1)));
        /* The detail says whether a NaN wins. */
        case F_MIN: GIVE_REAL(at->detail && isunordered(REAL(1), REAL(2)) ? NAN : fmin(REAL(1), REAL(2)));
        case F_MAX: GIVE_REAL(at->detail && isunordered(REAL(1), REAL(2)) ? NAN : fmax(REAL(1), REAL(2)));
        case F_COPYSIGN: GIVE_REAL(copysign(REAL(2), REAL(1)));
        case F_SQRT: GIVE_REAL(sqrt(REAL(1)));
        case F_RSQRT: GIVE_REAL(1 / sqrt(REAL(1)));
        case F_RCP: GIVE_REAL(1 / REAL(1));
        case F_RCP_UPPER: GIVE(from_real(1 / to_real(RAW(1) >> 32 << 32, 64, 0), 64, 0) >> 32 << 32);
        case F_EX2: GIVE_REAL(exp2(REAL(1)));
        case F_LG2: GIVE_REAL(log2(REAL(1)));
        case F_RNI: GIVE_REAL(nearbyint(REAL(1)));
        case F_RZI: GIVE_REAL(trunc(REAL(1)));
        case F_RMI: GIVE_REAL(floor(REAL(1)));
        case F_RPI: GIVE_REAL(ceil(REAL(1)));
        /* The detail of a conversion is the width of its result. */
        case F_RESIZE: GIVE(from_real(REAL(1), at->detail, at->flushes));
        case F_FROM_INTEGER: GIVE(from_real(at->is_signed ? (double)(int64_t)INTEGER(1) : (double)INTEGER(1), at->detail, 0));
        case F_TO_INTEGER: GIVE(saturated(REAL(1), at->detail, at->is_signed));

        case LD_GLOBAL: case ST_GLOBAL: case LD_SHARED: case ST_SHARED:
            access_memory(program, at, id, registers);
            break;
        case BRA:
            if (program->launch->fault) return count; /* A loop may never end on what was not loaded. */
            at = program->launch->code + at->detail - 1;
            break;
        default:
            program->threads[id].at = at;
            return count;
        }
    }
}

/* ---- A warp ---- */

#define OF(lane, k) warp[lane].registers[at->operands[k]]

/* The fourth operand of a shuffle holds the last lane of a group, and a mask that names the group. */
static int shuffle_source(const Instruction *at, int lane, int step, Word groups) {
    int group = groups >> 8 & 31, first = lane & group, bound = first | (groups & 31 & ~group);
    if (at->opcode == SHFL_UP) return lane - step >= bound ? lane - step : lane;
    int source = at->opcode == SHFL_BFLY ? lane ^ step : at->opcode == SHFL_DOWN ? lane + step : first | (step & ~group);
    return source <= bound ? source : lane;
}

static Word reduced(const Thread *warp, const Instruction *at) {
    Word total = extend(OF(0, 1), 32, at->is_signed);
    for (int lane = 1; lane < LANES; lane++) {
        Word next = extend(OF(lane, 1), 32, at->is_signed);
        switch (at->detail) {
        case ADD: total += next; break;
        case AND: total &= next; break;
        case OR: total |= next; break;
        case XOR: total ^= next; break;
        default: total = is_less(next, total, at->is_signed) == (at->detail == MIN) ? next : total;
        }
    }
    return total;
}

/* Entry (lane / 4, lane % 4 * 2 + part) of C + A B, for float64 tiles of 8 x 4 and 4 x 8. */
static Word matrix_product(const Thread *warp, const Instruction *at, int lane, int part) {
    double total = to_real(OF(lane, 4 + part), 64, 0);
    int row = lane / 4, column = lane % 4 * 2 + part;
    for (int k = 0; k < 4; k++)
        total = fma(to_real(OF(4 * row + k, 2), 64, 0), to_real(OF(4 * column + k, 3), 64, 0), total);
    return from_real(total, 64, 0);
}

/* Each 8 x 8 tile of 16-bit entries has its rows' addresses in eight lanes. The detail says which tile. */
static Word tile_entries(Program *program, const Thread *warp, const Instruction *at, int lane) {
    int owner = 8 * at->detail + lane / 4;
    uint32_t *row = in_shared(program, at, OF(owner, 1) + OF(owner, 2), 16);
    return row ? row[lane % 4] : 0;
}

static void exchange(Program *program, Thread *warp, const Instruction *at) {
    Word results[LANES][2] = {{0}}, common = at->opcode == REDUX ? reduced(warp, at) : 0;
    for (int lane = 0; lane < LANES && at->opcode == VOTE_BALLOT; lane++) common |= (OF(lane, 1) & 1) << lane;
    for (int lane = 0; lane < LANES; lane++) {
        switch (at->opcode) {
        case REDUX: case VOTE_BALLOT: results[lane][0] = common; break;
        case LDMATRIX: results[lane][0] = tile_entries(program, warp, at, lane); break;
        case MMA: for (int k = 0; k < 2; k++) results[lane][k] = matrix_product(warp, at, lane, k); break;
        default: results[lane][0] = OF(shuffle_source(at, lane, OF(lane, 2) & 31, OF(lane, 3)), 1);
        }
    }
    for (int lane = 0; lane < LANES; lane++)
        for (int k = 0; k < (at->opcode == MMA ? 2 : 1); k++) OF(lane, k) = results[lane][k];
}

static int64_t in_turn(const Launch *launch, int64_t turn, int64_t count) {
    return launch->descending ? count - 1 - turn : turn;
}

/* Runs a warp up to a barrier or its end. Between two waits it issues as much as its slowest thread. */
static void run_warp(Program *program, int id) {
    Launch *launch = program->launch;
    Thread *warp = program->threads + LANES * id;
    for (;;) {
        int64_t longest = 0;
        for (int turn = 0; turn < LANES; turn++) {
            int64_t count = run_thread(program, LANES * id + in_turn(launch, turn, LANES));
            longest = count > longest ? count : longest;
        }
        launch->warp_instructions += longest;
        const Instruction *at = warp->at;
        for (int lane = 1; lane < LANES; lane++)
            if (warp[lane].at != at) fail(program, at, DIVERGENT_WAIT);
        if (launch->fault || at->opcode == RET || at->opcode == BAR) return;
        if (at->opcode == BAR_WARP) program->last_warp_barrier[id] = ++program->clock;
        else exchange(program, warp, at);
    }
}

/* ---- A launch ---- */

static void run_program(Program *program) {
    Launch *launch = program->launch;
    memset(program->shared, 0xff, launch->shared_bytes); /* NaN, so that reading it too early shows */
    for (int id = 0; id < LANES * launch->warps; id++) {
        Word *registers = program->threads[id].registers;
        registers[THREAD_ID] = id, registers[PROGRAM_ID] = program->id;
        registers[LANE_ID] = id % LANES, registers[WARP_ID] = id / LANES;
        program->threads[id].at = launch->code; /* which is a placeholder */
    }
    for (;; launch->barriers++) {
        program->last_barrier = ++program->clock;
        for (int id = 0; id < launch->warps; id++) program->last_warp_barrier[id] = program->clock;
        for (int turn = 0; turn < launch->warps; turn++) run_warp(program, in_turn(launch, turn, launch->warps));
        const Instruction *at = program->threads->at;
        for (int id = 1; id < launch->warps; id++)
            if (program->threads[LANES * id].at != at) fail(program, at, DIVERGENT_WAIT);
        if (launch->fault || at->opcode == RET) return;
    }
}

void run_launch(Launch *launch) {
    Thread threads[LANES * MOST_WARPS];
    Word *registers = malloc(LANES * launch->warps * launch->registers * sizeof(Word));
    Program program = {launch, threads, malloc(launch->shared_bytes + 1)};
    for (int id = 0; id < LANES * launch->warps; id++)
        threads[id].registers = memcpy(registers + id * launch->registers, launch->initial, launch->registers * sizeof(Word));
    for (int64_t turn = 0; turn < launch->programs && !launch->fault; turn++) {
        program.id = launch->first_program + in_turn(launch, turn, launch->programs);
        run_program(&program);
    }
    free(registers), free(program.shared);
}
