/* Counts of a decaying sample in eight equal intervals: decay LIFETIME SEED */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    if (argc != 3) {
        fprintf(stderr, "usage: decay LIFETIME SEED\n");
        return 2;
    }
    double lifetime = atof(argv[1]);
    int counts[8] = {0};
    srand48(atol(argv[2]));
    for (int atom = 0; atom < 400; atom++) {
        double time = -lifetime * log(1 - drand48());
        if (time < 8) counts[(int)time]++;
    }
    puts("# decays per interval");
    for (int i = 0; i < 8; i++) printf("%d\n", counts[i]);
    return 0;
}
