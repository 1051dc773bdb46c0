# Three threads append to a shared list, in an order that differs from run to run.
use strict;
use warnings;
use threads;
use threads::shared;

my @entries : shared;
my @workers = map {
    my $id = $_;
    threads->create(sub {
        for (1 .. 100) {
            { lock @entries; push @entries, $id; }
            threads->yield if rand() < 0.2;
        }
    });
} 1 .. 3;
$_->join for @workers;
print @entries, " $$\n", scalar @entries, " entries\n";
